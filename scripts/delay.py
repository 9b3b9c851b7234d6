"""A relay on loopback that holds each of the server's replies for a millisecond, as a network would."""

import socket
import sys
import time
from contextlib import suppress
from threading import Thread


def carry(source: socket.socket, target: socket.socket, seconds: float) -> None:
    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with suppress(OSError):
        while data := source.recv(65536):
            if seconds:
                time.sleep(seconds)
            target.sendall(data)
        target.shutdown(socket.SHUT_WR)


def main() -> None:
    own_port, server_port = map(int, sys.argv[1:])
    with socket.create_server(("127.0.0.1", own_port)) as listener:
        while True:
            client, server = listener.accept()[0], socket.create_connection(("127.0.0.1", server_port))
            Thread(target=carry, args=(client, server, 0)).start()
            Thread(target=carry, args=(server, client, 0.001)).start()


if __name__ == "__main__":
    main()
