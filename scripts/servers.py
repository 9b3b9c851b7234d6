"""Throwaway servers on loopback, for the demo, the benchmark and the soak."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from shutil import which

ROOT = Path(__file__).resolve().parent.parent
PG_BIN = Path(subprocess.check_output([ROOT / "scripts/pg-bin"], text=True).strip())
# PostgreSQL and PgBouncer refuse to run as root.
NOBODY = 65534 if os.getuid() == 0 else None


def cpu_seconds(process: int) -> float:
    """Of all its threads, from the clock that Linux keeps for each process."""
    return time.clock_gettime((~process << 3) | 2)


@dataclass
class Server:
    process: "subprocess.Popen[bytes]"
    port: int
    folder: Path
    admin_port: int = 0

    @property
    def url(self) -> str:
        return f"postgres://postgres@127.0.0.1:{self.port}/postgres"

    def psql(self, *arguments: str, check: bool = True) -> str:
        command = [str(PG_BIN / "psql"), "-X", "-v", "ON_ERROR_STOP=1", self.url, *arguments]
        return subprocess.run(command, check=check, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT).stdout

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.process.pid)

    def children_cpu_seconds(self) -> float:
        """Of those that have ended, which Linux counts in ticks, and of those that are running."""
        ended = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()[13:15]
        total = sum(int(ticks) for ticks in ended) / os.sysconf("SC_CLK_TCK")
        for status in Path("/proc").glob("[0-9]*/status"):
            with suppress(OSError):
                if f"PPid:\t{self.process.pid}\n" in status.read_text():
                    total += cpu_seconds(int(status.parent.name))
        return total

    def memory_kb(self, field: str = "VmRSS") -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(field + ":")[1].split()[0])

    def metric(self, start: str) -> float:
        with urllib.request.urlopen(f"http://127.0.0.1:{self.admin_port}/metrics") as page:
            return sum(float(line.split()[-1]) for line in page.read().decode().splitlines() if line.startswith(start))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="arelay-") as name:
        if NOBODY:
            os.chown(name, NOBODY, NOBODY)
        yield Path(name)


@contextmanager
def running(command: list[str], place: Path, port: int, user: int | None) -> Iterator[Server]:
    with (place / "log").open("wb") as log:
        process = subprocess.Popen(command, cwd=place, stdout=log, stderr=log, user=user, start_new_session=True)
    try:
        ready = [str(PG_BIN / "pg_isready"), "-q", "-h", "127.0.0.1", "-p", str(port), "-U", "postgres"]
        while subprocess.run(ready, check=False).returncode != 0:
            if process.poll() is not None:
                raise SystemExit((place / "log").read_text())
            time.sleep(0.05)
        yield Server(process, port, place)
    finally:
        process.send_signal(3 if command[0].endswith("postgres") else 9)
        process.wait()


@contextmanager
def postgres() -> Iterator[Server]:
    with folder() as place:
        options = ["-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"]
        subprocess.run([PG_BIN / "initdb", *options], cwd=place, user=NOBODY, check=True, stdout=subprocess.DEVNULL)
        port = free_port()
        settings = ["-clisten_addresses=127.0.0.1", "-cfsync=off", "-cjit=off", "-k", str(place), "-p", str(port)]
        with running([str(PG_BIN / "postgres"), "-D", "data", *settings], place, port, NOBODY) as server:
            yield server


@contextmanager
def pgbouncer(upstream: Server, mode: str, size: int = 40) -> Iterator[Server]:
    with folder() as place:
        port = free_port()
        (place / "users").write_text('"postgres" ""\n')
        (place / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={upstream.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\npool_mode = {mode}\n"
            f"default_pool_size = {size}\nmax_client_conn = 6000\nlog_connections = 0\nlog_disconnections = 0\n"
        )
        with running([which("pgbouncer") or "/usr/sbin/pgbouncer", "pgbouncer.ini"], place, port, NOBODY) as server:
            yield server


@contextmanager
def delayed(upstream: Server) -> Iterator[Server]:
    with folder() as place:
        port = free_port()
        command = [sys.executable, str(ROOT / "scripts/delay.py"), str(port), str(upstream.port)]
        with running(command, place, port, None) as server:
            yield server


@contextmanager
def store(kind: str) -> Iterator[str]:
    """Gives the URL of a store for the cache."""
    if kind == "memory":
        yield kind
        return
    port = free_port()
    commands = {
        "redis": ["redis-server", "--port", str(port), "--bind", "127.0.0.1", "--save", ""],
        "memcached": ["memcached", "-p", str(port), "-l", "127.0.0.1", "-U", "0"],
    }
    with folder() as place, subprocess.Popen(commands[kind], cwd=place, stdout=subprocess.DEVNULL, user=NOBODY) as process:
        try:
            while process.poll() is None and not is_listening(port):
                time.sleep(0.05)
            yield f"{kind}://127.0.0.1:{port}"
        finally:
            process.kill()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def arelay(program: str, upstream: Server, config: str, page: bool = False) -> Iterator[Server]:
    with folder() as place:
        port, admin_port = free_port(), free_port()
        (place / "arelay.toml").write_text(f"{config}\n[admin]\nlisten = '127.0.0.1:{admin_port}'\npage = {str(page).lower()}\n")
        command = [str(Path(program).resolve()), "run", "--listen", f"127.0.0.1:{port}", "--upstream", upstream.url]
        with running(command, place, port, None) as server:
            server.admin_port = admin_port
            yield server
