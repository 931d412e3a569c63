"""Object stores and web servers: requests that outlast a short outage, and errors that name the cure."""

import base64
import errno
import http.client
import logging
import os
import random
import re
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

from dist_strme.errors import HIDDEN, InputError, RunError, without_secrets

log = logging.getLogger(__name__)
T = TypeVar("T")

# A store that has never answered is more likely mistyped than down.
FIRST_CONTACT_SECONDS = 5.0
# Below the default timeout, after which workers that wait for the store would count as hung.
OUTAGE_SECONDS = 240.0
_LONGEST_PAUSE = 10.0
_HTTP_TIMEOUT = 20.0
_HTTP_PIECE = 2**20

_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
_BUCKET_PROTOCOLS = {*_EXTRAS, "abfs", "abfss", "az", "oss"}
# botocore, aiohttp and google-auth share no base class, and need not be installed.
_TRANSIENT = re.compile("Connect|Timeout|Incomplete|Payload|HTTPClientError|TransportError|gaierror")
_TRANSIENT_ERRNOS = (errno.EBUSY, errno.EHOSTUNREACH, errno.ENETUNREACH)


class Store:
    """The service behind a URL. It caches no listing, and is pickled without its connections.

    Its methods raise ``InputError`` for a refusal, and ``RunError`` for an outage that does not end.
    """

    def __init__(self, url: str) -> None:
        if HIDDEN in url:
            raise InputError(
                f"A run folder keeps no secret, so {url} cannot be opened. Give the whole URL again, "
                "with --data or --test."
            )
        self.url = url
        self.protocol = url.partition("://")[0].rpartition("::")[2].lower()
        self._answered = False
        self._pid = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_opened"}

    @property
    def is_web(self) -> bool:
        return self.url.lower().startswith(("http://", "https://"))

    @property
    def has_buckets(self) -> bool:
        """Such a store has no folders to make, and an object appears whole or not at all."""
        return self.protocol in _BUCKET_PROTOCOLS

    @property
    def system(self) -> Any:
        """The fsspec file system. A forked process gets its own, since connections cannot be shared."""
        if self._pid != os.getpid():
            self._pid = os.getpid()
            vars(self).pop("_opened", None)
        return self._opened[0]

    @property
    def root(self) -> str:
        """The URL as ``system`` spells it."""
        return self.url if self.is_web else self._opened[1]

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        import fsspec

        try:
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False, skip_instance_cache=True)
        except ImportError as error:
            extra = _EXTRAS.get(self.protocol)
            cure = f"it needs pip install 'dist-strme[{extra}]' on every node." if extra else error
            raise InputError(f"Cannot open {self.url}: {cure}") from None
        except Exception as error:  # Each file system has its own errors for a login that fails.
            raise InputError(f"Cannot open {self.url}: {error}") from None

    def call(self, request: Callable[[], T], verb: str = "read", url: str | None = None) -> T:
        """Make a request, again after growing pauses while the store is down.

        ``FileNotFoundError`` and ``FileExistsError`` are answers, and are passed on.
        """
        failed = f"Cannot {verb} {url or self.url}"
        began, pause, told = time.monotonic(), 0.1, False
        while True:
            try:
                result = request()
                self._answered = True
                return result
            except (InputError, RunError):
                raise
            except Exception as error:
                # No exception is chained, since its text may hold a signed URL.
                cause = without_secrets(str(error).rstrip(".")) or type(error).__name__
                if "specified bucket does not exist" in cause:
                    cure = "Check its name, or create it first."
                    raise InputError(f"{failed}: the bucket does not exist. {cure}") from None
                if isinstance(error, FileNotFoundError | FileExistsError):
                    self._answered = True
                    raise
                if not _is_transient(error):
                    raise InputError(f"{failed}: {cause}.{self._cure(error)}") from None
            waited = time.monotonic() - began
            if not self._answered and waited >= FIRST_CONTACT_SECONDS:
                raise InputError(f"{failed}: {cause}. Check the address, and the network.")
            if waited >= OUTAGE_SECONDS:
                raise RunError(f"{failed} for {waited:.0f} s: {cause}. Resume the run when it is back.")
            if waited >= FIRST_CONTACT_SECONDS and not told:
                told = True
                log.warning("%s: %s. Trying for %g s.", without_secrets(failed), cause, OUTAGE_SECONDS)
            # The random part keeps the workers from coming back all at once.
            time.sleep(pause * random.SystemRandom().uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _cure(self, error: Exception) -> str:
        refused = isinstance(error, PermissionError) or _status(error) in (401, 403)
        if not refused and "Credential" not in type(error).__name__:
            return ""
        if self.is_web:
            return " The file is missing, or the server refuses access: check the URL and its expiry."
        where = {
            "s3": " (AWS_ACCESS_KEY_ID, AWS_PROFILE or the machine's role)",
            "gcs": " (GOOGLE_APPLICATION_CREDENTIALS or the machine's service account)",
        }.get(_EXTRAS.get(self.protocol, ""), "")
        return f" Check this machine's credentials{where} and what they allow."


def _status(error: BaseException) -> int | None:
    """The HTTP status, wherever botocore, aiohttp, urllib or gcsfs keeps it."""
    for each in (error, error.__cause__):
        response = getattr(each, "response", None)
        if isinstance(response, dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status", "code"):
            if isinstance(status := getattr(each, name, None), int):
                return status
    return None


def _is_transient(error: BaseException) -> bool:
    if isinstance(error, TimeoutError):
        return True
    if (status := _status(error)) is not None:
        return status in (408, 429) or (status >= 500 and status != 501)
    if isinstance(error, urllib.error.URLError) and isinstance(error.reason, BaseException):
        error = error.reason
    names = " ".join(kind.__name__ for kind in type(error).__mro__)
    if re.search("SSLError|Certificate", names) and "EOF" not in names:
        return False
    return bool(_TRANSIENT.search(names)) or getattr(error, "errno", None) in _TRANSIENT_ERRNOS


class Download:
    """A web server's answer to a GET for the bytes from ``start`` to ``stop``, or for all.

    fsspec's own client takes a whole file for the range that it asked for, and a refusal for a missing file.

    Attributes:
        size: Of the file, if the server sends only the range. None if it sends the whole file.
    """

    def __init__(self, url: str, start: int = 0, stop: int | None = None) -> None:
        self.size: int | None = None
        parts = urlsplit(url)
        plain = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        request = urllib.request.Request(quote(plain, "%/:=&?~#+!$,;'@()*[]"))
        request.add_header("User-Agent", "dist-strme")
        if parts.username is not None:
            login = unquote(f"{parts.username}:{parts.password or ''}").encode()
            request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(login).decode()}")
        if stop is not None:
            request.add_header("Range", f"bytes={start}-{stop - 1}")
        try:
            self._response = urllib.request.urlopen(request, timeout=_HTTP_TIMEOUT)
        except urllib.error.HTTPError as error:
            error.close()
            if error.code in (404, 410):
                raise FileNotFoundError(without_secrets(url)) from None
            # An empty file has no range to send.
            if error.code != 416 or stop is None:
                raise
            self._response = Download(url)._response
        if self._response.status == 206:
            sent = re.fullmatch(
                rf"bytes {start}-(\d+)/(\d+)", self._response.headers.get("Content-Range", "")
            )
            if sent:
                # With the length, a body that is cut short is noticed.
                self._response.length, self.size = int(sent[1]) + 1 - start, int(sent[2])
            else:
                self._response.close()
                self._response = Download(url)._response

    def __iter__(self) -> Iterator[bytes]:
        """The body, in pieces of 1 MiB."""
        with self._response as response:
            while piece := response.read(_HTTP_PIECE):
                yield piece
            if response.length:
                raise http.client.IncompleteRead(b"", response.length)


def unless_forbidden(request: Callable[[], T]) -> T:
    """For a file that may well be absent: many web servers answer 403 where 404 is meant."""
    try:
        return request()
    except urllib.error.HTTPError as error:
        if error.code == 403:
            raise FileNotFoundError from None
        raise
