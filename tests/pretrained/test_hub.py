"""Why a model cannot be had, as a Hub on loopback tells it."""

import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import dist_strme

SCRIPT = """
import json, dist_strme, huggingface_hub.constants as constants
causes = []
for name in ("team/gated", "team/mistyped", "team/offline"):
    constants.HF_HUB_OFFLINE = name == "team/offline"
    try:
        dist_strme.fit(f"hf:{name}", ["a b"])
    except dist_strme.InputError as error:
        causes.append(str(error))
print(json.dumps(causes))
"""


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.send_response(403 if "gated" in self.path else 404)
        self.send_header("X-Error-Code", "GatedRepo" if "gated" in self.path else "RepoNotFound")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_HEAD

    def log_message(self, *arguments):
        pass


def test_a_gated_a_mistyped_and_an_unreachable_model_are_told_apart_without_showing_the_token(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        variables = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "HF_HOME": str(tmp_path)}
        variables |= {"HF_TOKEN": "hf_secret", "HF_HUB_DISABLE_TELEMETRY": "1", "NO_PROXY": "127.0.0.1"}
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | variables, capture_output=True)
        hub.shutdown()
    gated, mistyped, offline = json.loads(done.stdout)
    assert "is gated" in gated and "no such model" in mistyped and "cannot be reached" in offline
    assert b"hf_secret" not in done.stdout + done.stderr


def test_a_missing_extra_is_named(bases, monkeypatch):
    monkeypatch.setitem(sys.modules, "peft", None)
    with pytest.raises(dist_strme.InputError, match=r"dist-strme\[peft\]"):
        dist_strme.fit(bases["llama"], ["a b"], lora=2)
