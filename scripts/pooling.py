"""The pool's part of the benchmark, beside PgBouncer in transaction mode."""

import subprocess
import time
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from typing import NamedTuple

from client import Client, query
from servers import PG_BIN, Server, arelay, folder, pgbouncer
from workloads import POINT, POLICIES, spelled

SIZE = 10
POOL = f"{POLICIES}\nlimits.connections = 20000\npool = {{ mode = 'transaction', size = {SIZE}, fair_by = 'tenant_id' }}"


class Run(NamedTuple):
    """Microseconds for each transaction."""

    cpu: float
    time: float
    p99: float
    transactions: int


def run(target: Server, script: str, place: Path, options: str, seconds: int = 1) -> Run:
    """The first fifth is left out of the latency, since the clients start together."""
    (place / "script").write_text(script + "\n")
    command = [str(PG_BIN / "pgbench"), "-n", "-fscript", f"-T{seconds}", "-l", "--log-prefix=times", *options.split()]
    before = target.cpu_seconds()
    subprocess.run([*command, target.url], cwd=place, check=True, stdout=subprocess.DEVNULL)
    cpu, times = target.cpu_seconds() - before, list[int]()
    for log in place.glob("times.*"):
        times.extend(int(line.split()[2]) for line in log.read_text().splitlines())
        log.unlink()
    later = sorted(times[len(times) // 5 :])
    return Run(cpu * 1e6 / len(times), seconds * 1e6 / len(times), later[len(later) * 99 // 100], len(times))


def beside_pgbouncer(proxy: Server, bouncer: Server, place: Path, rounds: int) -> None:
    for name, options in [(f"200 clients on {SIZE} connections", "-c200"), ("connect, query and leave", "-c1 -C")]:
        pairs = [
            (run(proxy, spelled(POINT, True), place, options), run(bouncer, spelled(POINT, False), place, options))
            for _ in range(rounds)
        ]
        cpu, spent, p99 = (median(mine[field] / theirs[field] for mine, theirs in pairs) for field in range(3))
        own = median(mine.cpu for mine, _ in pairs)
        print(f"pool, {name}: {own:.1f} us CPU; x PgBouncer: CPU {cpu:.2f}, time {spent:.2f}, p99 {p99:.2f}")


def flood(proxy: Server, place: Path) -> None:
    quiet = spelled(POINT, True)
    alone = run(proxy, quiet, place, "-c1", 2).p99
    (place / "flood").write_text("SELECT pg_sleep(0.02)\n")
    url = f"{proxy.url}?options=-carelay.tenant_id%3D2"
    with subprocess.Popen([PG_BIN / "pgbench", "-n", "-fflood", "-c200", "-T4", url], cwd=place, stdout=subprocess.DEVNULL):
        time.sleep(1)
        beside = run(proxy, quiet, place, "-c1", 2).p99
    print(f"pool, a tenant's p99: {alone / 1e3:.1f} ms alone, {beside / 1e3:.1f} ms while 200 clients flood with 20 ms each")


def idle(proxy: Server) -> None:
    with ExitStack() as stack:
        empty = proxy.memory_kb()
        for _ in range(10_000):
            stack.enter_context(closing(Client(proxy.port))).run(query("SELECT title FROM posts WHERE id = 1"))
        print(f"pool, 10,000 idle clients: {(proxy.memory_kb() - empty) / 10_000:.1f} KB each")


def beside_other_build(proxy: Server, other: Server, server: Server, place: Path, rounds: int) -> None:
    def costs(target: Server) -> tuple[float, float]:
        before = server.children_cpu_seconds()
        result = run(target, spelled(POINT, True), place, "-c200")
        return result.cpu, (server.children_cpu_seconds() - before) / result.transactions

    pairs = [(costs(proxy), costs(other)) for _ in range(4 * rounds)]
    own, servers = (median(mine[field] / theirs[field] for mine, theirs in pairs) for field in range(2))
    print(f"pool, 200 clients: x the other build: CPU {own:.2f}, the server's CPU {servers:.2f}")


def measure(program: str, other_build: str | None, server: Server, rounds: int) -> None:
    with arelay(program, server, POOL) as proxy, pgbouncer(server, "transaction", SIZE) as bouncer, folder() as place:
        beside_pgbouncer(proxy, bouncer, place, rounds)
        if other_build:
            with arelay(other_build, server, POOL) as other:
                beside_other_build(proxy, other, server, place, rounds)
        flood(proxy, place)
    with arelay(program, server, POOL) as proxy:
        idle(proxy)
