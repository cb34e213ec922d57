"""Calls a Leasehold server, with the address, token and TLS that the command line reads from the environment."""

import os
import re
from pathlib import Path

import grpc

from leasehold.v1.task_service_pb2_grpc import TaskServiceStub

CALL_TIMEOUT_SECONDS = 10
TRANSIENT_CODES = {"UNAVAILABLE", "UNKNOWN", "DEADLINE_EXCEEDED", "CANCELLED", "RESOURCE_EXHAUSTED", "INTERNAL"}


class LeaseholdError(Exception):
    """A call was refused, or a setting is wrong."""


class TransientError(LeaseholdError):
    """A call failed, and may succeed later. The server may have carried it out all the same."""


class Connection:
    """One thread's connection. After a transient error, its next call goes to the next address in the list."""

    def __init__(self, address=None):
        addresses = address or variable("LEASEHOLD_ADDRESS") or "127.0.0.1:8123"
        self.addresses = [each.strip() for each in addresses.split(",")]
        if not all(re.fullmatch(r"\S+:\d+", each) for each in self.addresses):
            raise LeaseholdError(f"the address must be HOST:PORT, or several with commas, not {addresses!r}")
        token = variable("LEASEHOLD_TOKEN")
        if not re.fullmatch("[!-~]*", token):
            raise LeaseholdError("LEASEHOLD_TOKEN must be printable ASCII with no spaces")
        self.metadata = [("authorization", f"Bearer {token}")] if token else []
        self.channel = None

    def call(self, method, request, timeout=CALL_TIMEOUT_SECONDS):
        """Calls a method of TaskService once, and returns its response."""
        try:
            if self.channel is None:
                self._connect()
            return getattr(self.tasks, method)(request, timeout=timeout, metadata=self.metadata)
        except grpc.RpcError as error:
            message = f"{method} at {self.addresses[0]} failed with {error.code().name}: {error.details()}"
            self.close()
            if error.code().name not in TRANSIENT_CODES:
                raise LeaseholdError(message) from None
            self.addresses.append(self.addresses.pop(0))
            raise TransientError(message) from None

    def close(self):
        if self.channel is not None:
            self.channel.close()
            self.channel = None

    def _connect(self):
        address, tls = self.addresses[0], tls_credentials()
        # Without a pool of its own, a new channel inherits gRPC's wait between reconnects, which grows to two minutes.
        options = [("grpc.use_local_subchannel_pool", 1)]
        self.channel = grpc.secure_channel(address, tls, options) if tls else grpc.insecure_channel(address, options)
        self.tasks = TaskServiceStub(self.channel)


def tls_credentials():
    """Returns None if TLS is off. Each new connection reads the files again, so it finds a renewed certificate."""
    ca, cert, key = map(file_named_by, ["LEASEHOLD_CA", "LEASEHOLD_CLIENT_CERT", "LEASEHOLD_CLIENT_KEY"])
    if (cert is None) != (key is None):
        raise LeaseholdError("set both LEASEHOLD_CLIENT_CERT and LEASEHOLD_CLIENT_KEY, or neither")
    flag = variable("LEASEHOLD_TLS").lower() or "false"
    if flag not in ("true", "false"):
        raise LeaseholdError(f"LEASEHOLD_TLS must be true or false, not {flag!r}")
    return grpc.ssl_channel_credentials(ca, key, cert) if ca or cert or flag == "true" else None


def file_named_by(name):
    if not variable(name):
        return None
    try:
        content = Path(variable(name)).read_bytes()
    except OSError as error:
        # The message leaves out the value, which could be a private key that was given in place of its path.
        raise LeaseholdError(f"the file that {name} names cannot be read: {error.strerror}") from None
    if b"-----BEGIN" not in content:
        raise LeaseholdError(f"the file that {name} names is not in PEM format")
    return content


def variable(name):
    return os.environ.get(name, "").strip()
