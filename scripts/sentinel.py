"""A Redis primary with a replica and a Sentinel, on loopback."""

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from servers import folder, free_port, is_listening


def ask(port: int, command: str) -> str:
    return subprocess.check_output(["redis-cli", "-h", "127.0.0.1", "-p", str(port), *command.split()], text=True)


def wait_until(test: Callable[[], bool]) -> None:
    end = time.monotonic() + 60
    while not test():
        if time.monotonic() > end:
            raise SystemExit("Redis did not get ready")
        time.sleep(0.05)


class Watched:
    def __init__(self, place: Path) -> None:
        self._place, self._processes = place, dict[int, "subprocess.Popen[bytes]"]()
        self._sentinel, first, second = free_port(), free_port(), free_port()
        self.url = f"redis+sentinel://127.0.0.1:{self._sentinel}/main"
        self._start_node(first, "no one")
        self._start_node(second, f"127.0.0.1 {first}")
        watching = [f"monitor main 127.0.0.1 {first} 1", "down-after-milliseconds main 1000", "failover-timeout main 2000"]
        (place / "sentinel.conf").write_text("".join(f"sentinel {line}\n" for line in watching))
        self._start(self._sentinel, ["sentinel.conf", "--sentinel"])

    def _start(self, port: int, arguments: list[str]) -> None:
        command = ["redis-server", *arguments, "--port", str(port), "--bind", "127.0.0.1"]
        self._processes[port] = subprocess.Popen(command, cwd=self._place, stdout=subprocess.DEVNULL)
        wait_until(lambda: is_listening(port))

    def _start_node(self, port: int, primary: str) -> None:
        options = f"--dbfilename {port}.rdb --repl-diskless-sync-delay 0 --replicaof {primary}"
        self._start(port, [*options.split(), "--save", ""])

    def _primary(self) -> int:
        return int(ask(self._sentinel, "SENTINEL GET-MASTER-ADDR-BY-NAME main").split()[1])

    def _wait_for_replica(self) -> int:
        """Gives the primary's port."""
        wait_until(lambda: "flags\nslave\n" in (replicas := ask(self._sentinel, "SENTINEL REPLICAS main")) and "status\nok\n" in replicas)
        return self._primary()

    def fail_over(self) -> None:
        """The old primary goes on as one for some seconds."""
        old = self._wait_for_replica()
        wait_until(lambda: "OK" in ask(self._sentinel, "SENTINEL FAILOVER main"))
        wait_until(lambda: self._primary() != old)

    def kill_primary(self) -> None:
        old = self._wait_for_replica()
        self._processes[old].kill()
        self._processes[old].wait()
        wait_until(lambda: self._primary() != old)
        self._start_node(old, f"127.0.0.1 {self._primary()}")

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
            process.wait()


@contextmanager
def watched_redis() -> Iterator[Watched]:
    with folder() as place, closing(Watched(place)) as redis:
        yield redis
