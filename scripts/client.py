"""A client that sends ready-made messages, so that its own time weighs little."""

import socket
import struct
from collections.abc import Sequence

READY = b"Z\0\0\0\5I"


def message(tag: bytes, body: bytes) -> bytes:
    return tag + struct.pack("!i", len(body) + 4) + body


def query(sql: str) -> bytes:
    return message(b"Q", sql.encode() + b"\0")


def parsed(sql: str) -> bytes:
    return message(b"P", b"\0" + sql.encode() + b"\0\0\0") + message(b"S", b"")


def bound(sql: str, values: Sequence[str]) -> bytes:
    """An unnamed statement with its values, as most drivers send it."""
    given = b"".join(struct.pack("!i", len(value.encode())) + value.encode() for value in values)
    bind = b"\0\0" + struct.pack("!hH", 0, len(values)) + given + b"\0\0"
    parts = [(b"P", b"\0" + sql.encode() + b"\0\0\0"), (b"B", bind), (b"D", b"P\0"), (b"E", b"\0" * 5), (b"S", b"")]
    return b"".join(message(tag, body) for tag, body in parts)


class Client:
    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.run(message(b"", b"\0\3\0\0user\0postgres\0\0"))

    def send(self, request: bytes) -> None:
        self._socket.sendall(request)

    def wait(self) -> None:
        """Reads a reply to its end, and fails if it has an error."""
        reply = b""
        while not reply.endswith(READY):
            part = self._socket.recv(1 << 16)
            if not part:
                raise SystemExit(f"the connection was closed after {reply[-300:]!r}")
            reply += part
        if b"SERROR\0" in reply:
            raise SystemExit(f"a statement failed: {reply[-300:]!r}")

    def run(self, request: bytes) -> None:
        self.send(request)
        self.wait()

    def close(self) -> None:
        self._socket.close()
