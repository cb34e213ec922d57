"""One HTTP connection to the server. It uses no proxy and follows no redirect, so a token goes only to its URL."""

import encodings.idna  # noqa: F401 (sockets import it on first use, and a fork during an import would hang the child)
import http.client
import json
import os
import re
import socket
import ssl
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from . import _errors as errors
from ._arguments import Message, text
from ._errors import printable

DEFAULT_URL = "http://127.0.0.1:8124"
OLDEST_SERVER = "0.3.0"

File = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Endpoint:
    """Where the server is, and the credentials for it."""

    url: str
    token: str | None = field(repr=False)
    ca: File
    client_cert: File
    client_key: File

    def __post_init__(self) -> None:
        if not _is_server_url(self.url):
            # The URL is not quoted, because it may hold a password.
            raise ValueError(f"url (or LEASEHOLD_URL) must be like {DEFAULT_URL}, with no user name, query or space")
        if self.token is not None and not re.fullmatch("[!-~]+", text(self.token, "token")):
            raise ValueError("token (or LEASEHOLD_TOKEN) must be printable ASCII with no spaces")
        if self.client_key and not self.client_cert:
            raise ValueError("client_key needs client_cert")
        if not self.tls_context() and (self.ca or self.client_cert):
            raise ValueError("url must start with https:// if ca or client_cert is set")

    def tls_context(self) -> ssl.SSLContext | None:
        """Reads the files, so that each new connection uses renewed certificates."""
        if not self.url.startswith("https:"):
            return None
        culprit = "ca (or LEASEHOLD_CA)"
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.client_cert:
                culprit = "client_cert or client_key"
                context.load_cert_chain(self.client_cert, self.client_key)
        except (OSError, TypeError) as error:
            raise ValueError(f"{culprit} must be the path of a PEM file: {error}") from None
        return context


def _is_server_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        is_plain = re.fullmatch("https?://[!-~]+", url) and not re.search("[@?#]", url)
        return bool(is_plain and (parts.hostname or "").encode("idna") and parts.port != 0)
    except ValueError:
        return False


class Interrupt(threading.Event):
    """Lets another thread end a long poll."""

    socket: "socket.socket | None" = None

    def set(self) -> None:
        super().set()
        # Only the sending side is closed, below any TLS, so a response that is already on its way is still read.
        if (open_socket := self.socket) is not None:
            with suppress(OSError):
                socket.socket.shutdown(open_socket, socket.SHUT_WR)


class Connection:
    is_ready = False
    """Whether the last response was read to its end, and did not tell of a server that is away."""

    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        """Connects, and checks the server's version."""
        parts = urlsplit(endpoint.url)
        try:
            context = endpoint.tls_context()
        except ValueError as error:
            # The files were readable when the client was made, so they are probably being renewed.
            raise errors.Unavailable(f"TRANSIENT_ERROR: {error}") from None
        self._http = (
            http.client.HTTPSConnection(parts.netloc, context=context)
            if context
            else http.client.HTTPConnection(parts.netloc)
        )
        self._url = endpoint.url
        self._path = parts.path.rstrip("/")
        self._headers = {"Content-Type": "application/json"}
        if endpoint.token:
            self._headers["Authorization"] = f"Bearer {endpoint.token}"
        try:
            version = self.post("QueueService/GetServerInfo", b"{}", timeout).get("version")
        except errors.OutcomeUnknown as error:
            raise errors.Unavailable(f"TRANSIENT_ERROR: {str(error).partition(': ')[2]}") from error.__cause__
        if not isinstance(version, str):
            raise errors.Unavailable(f"TRANSIENT_ERROR: {self._url} is not a Leasehold server: it gave no version")
        if _numbers_in(version) < _numbers_in(OLDEST_SERVER):
            raise errors.ServerTooOld(
                f"UNIMPLEMENTED: the server at {self._url} has version {printable(version)}, "
                f"and this client needs {OLDEST_SERVER} or later: upgrade the server"
            )

    def __del__(self) -> None:
        with suppress(AttributeError):
            self._http.close()

    def is_open(self) -> bool:
        """Whether the connection can take a request. An idle one has something to read only if it has been closed."""
        if self._http.sock is None:
            return False
        try:
            self._http.sock.settimeout(0)
            self._http.sock.recv(1)
        except OSError as error:
            return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
        return False

    def post(self, method: str, body: bytes, timeout: float, interrupt: Interrupt | None = None) -> Message:
        self.is_ready = False
        try:
            if self._http.sock is None:
                self._http.timeout = timeout
                self._http.connect()
            self._http.sock.settimeout(timeout)
            # A server may refuse a request before it has read it all, and its response then says more than the write.
            with suppress(BrokenPipeError, ConnectionResetError):
                self._http.request("POST", f"{self._path}/leasehold.v1.{method}", body, self._headers)
            if interrupt:
                interrupt.socket = self._http.sock
                if interrupt.is_set():
                    interrupt.set()
            response = self._http.getresponse()
            content = response.read()
            self.is_ready = response.status < 502
        except (OSError, http.client.HTTPException) as error:
            self._http.close()
            is_garbled = type(error) is http.client.BadStatusLine
            cause = "the response is not HTTP/1.1, so this may be the gRPC port" if is_garbled else error
            raise errors.OutcomeUnknown(f"OUTCOME_UNKNOWN: cannot reach a server at {self._url}: {cause}") from error
        finally:
            if interrupt:
                interrupt.socket = None
        return self._read(response.status, content)

    def _read(self, status: int, content: bytes) -> Message:
        message: Any = None
        with suppress(ValueError):
            message = json.loads(content)
        if isinstance(message, dict):
            if status == 200:
                return message
            if "code" in message and re.match("[A-Z_]+: ", str(message.get("message"))):
                raise errors.error_from(message)
        words = " ".join(re.sub("<[^>]*>", " ", content[:2000].decode(errors="replace")).split())
        detail = f"HTTP {status} from {self._url} is not a response of Leasehold's, but perhaps a proxy's"
        detail += " (redirects are not followed)" if 300 <= status < 400 else f": {printable(words[:200])}"
        if status == 404:
            detail = f"HTTP 404 from {self._url}: the URL or the method is wrong, or the server is too old"
        if status == 413:
            raise errors.InvalidRequest(f"INVALID_REQUEST: {detail}")
        if status in (401, 403):
            raise errors.AccessDenied(f"PERMISSION_DENIED: {detail}")
        raise errors.OutcomeUnknown(f"OUTCOME_UNKNOWN: {detail}")


def _numbers_in(version: str) -> list[int]:
    return [int(number) for number in re.findall("[0-9]{1,9}", version)[:3]]
