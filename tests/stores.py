"""Servers on loopback: a real S3 behind a relay that counts and fails, and a web server with bad habits."""

import http.server
import os
import re
import select
import socket
import socketserver
import subprocess
import threading
import urllib.parse
import urllib.request
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from dist_strme.launch import machine
from tests.launch.scripted import free_port, wait_until

MOTO = Path(os.environ.get("DIST_STRME_MOTO") or Path(__file__).parents[1] / ".venv/moto/bin/moto_server")
NO_MOTO = "needs moto: .ci/run installs it, or DIST_STRME_MOTO names its moto_server"
SECRET = "a-dummy-secret-that-must-not-be-shown"


@contextmanager
def serving(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


class S3(socketserver.ThreadingTCPServer):
    """What clients take for the store.

    Attributes:
        sent: Bytes that they have received, headers included.
        down: While true, every connection is cut, and counted in ``cut``.
    """

    def __init__(self, moto_port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.moto_port, self.sent, self.cut, self.down = moto_port, 0, 0, False
        self.lock = threading.Lock()

    def variables(self):
        """With these no client looks for a store, or for credentials, anywhere else."""
        return {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_address[1]}",
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_CONFIG_FILE": os.devnull,
            # botocore's own retries would hide whether ours work.
            "AWS_MAX_ATTEMPTS": "1",
        }

    def request(self, method, path, content=None):
        """Straight to the store, so neither counted nor cut."""
        url = f"http://127.0.0.1:{self.moto_port}/{path.removeprefix('s3://')}"
        headers = {"Content-Type": "text/plain", "Authorization": "AWS testing:unchecked"}
        with urllib.request.urlopen(urllib.request.Request(url, content, headers, method=method)) as answer:
            return answer.read()

    def new_bucket(self):
        self.request("PUT", name := f"bucket-{uuid.uuid4().hex}")
        return f"s3://{name}"


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.moto_port)) as store:
            while True:
                for source in select.select([self.request, store], [], [])[0]:
                    if not (content := source.recv(2**16)):
                        return
                    with self.server.lock:
                        if self.server.down:
                            self.server.cut += 1
                            return
                        self.server.sent += len(content) * (source is store)
                    (self.request if source is store else store).sendall(content)


@contextmanager
def running_s3():
    """This process's environment points at it meanwhile."""
    port = free_port()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    environment = {"AWS_EC2_METADATA_DISABLED": "true"}
    with subprocess.Popen([MOTO, "-H", "127.0.0.1", "-p", str(port)], env=environment, **quiet) as moto:

        def listens():
            assert moto.poll() is None, "moto has ended"
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            wait_until(listens, "moto listens")
            with serving(S3(port)) as store, machine.environment(store.variables()):
                yield store
        finally:
            moto.kill()


@pytest.fixture(scope="module")
def s3():
    if not MOTO.exists():
        pytest.skip(NO_MOTO)
    with running_s3() as store:
        yield store


class Web(http.server.ThreadingHTTPServer):
    """Serves a folder.

    Attributes:
        ranges, lengths: Whether it honours ``Range``, and sends ``Content-Length``.
        missing: The status for a file that is not there.
        mishaps: For the next requests: a status, ``"cut"`` for half of the body, or None.
        requires: Text that a request must have in its path or its ``Authorization``.
    """

    ranges = lengths = True
    missing, sent, requires = 404, 0, ""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Files)
        self.folder, self.mishaps, self.url = folder, [], f"http://127.0.0.1:{self.server_port}"


class _Files(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        path = server.folder / urllib.parse.unquote(self.path.partition("?")[0]).lstrip("/")
        mishap = server.mishaps.pop(0) if server.mishaps else None
        if server.requires not in self.path + self.headers.get("Authorization", ""):
            mishap = 403
        if isinstance(mishap, int) or not path.is_file():
            self.send_error(mishap or server.missing)
            return
        whole = body = path.read_bytes()
        asked = server.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if asked and not (body := whole[int(asked[1]) : int(asked[2]) + 1]):
            self.send_error(416)
            return
        self.send_response(206 if asked else 200)
        if asked:
            self.send_header(
                "Content-Range", f"bytes {asked[1]}-{int(asked[1]) + len(body) - 1}/{len(whole)}"
            )
        if server.lengths:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        server.sent += len(body)
        self.wfile.write(body[: len(body) // 2] if mishap == "cut" else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def web(tmp_path):
    (folder := tmp_path / "served").mkdir()
    with serving(Web(folder)) as server:
        yield server
