"""Runs each workload against the server directly, PgBouncer and arelay, in turns, and prints the medians."""

import argparse
import re
import resource
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from random import Random
from statistics import median
from typing import NamedTuple

import pooling
from client import Client, parsed, query
from servers import PG_BIN, ROOT, Server, arelay, delayed, folder, pgbouncer, postgres, store
from workloads import CACHE_WORKLOADS, FILTERS, MASKED, POINT, POLICIES, WARM_UP, WORKLOADS, Lists, Script, even_rows, spelled

# Short turns lie close together, so what else the machine does weighs alike on each target.
TURN_SECONDS = 0.3


class Turn(NamedTuple):
    """Microseconds for each query."""

    cpu: float
    time: float


def pgbench(workload: Script, target: Server, rewrites: bool, place: Path) -> Callable[[], Turn]:
    script = place / f"script-{target.port}"
    script.write_text(spelled(workload.script, rewrites) + "\n")

    def run(count: int) -> Turn:
        """In all, and not for each query."""
        options = ["-n", f"-f{script}", f"-c{workload.clients}", f"-M{workload.mode}", f"-t{count}"]
        before = target.cpu_seconds()
        report = subprocess.check_output([str(PG_BIN / "pgbench"), *options, target.url], text=True)
        seconds = count * workload.clients / float(report.split("tps = ")[1].split()[0])
        return Turn((target.cpu_seconds() - before) * 1e6, seconds * 1e6)

    # Logging in, and the first statement of a new backend, are not a part of a query.
    first = Turn(*(median(costs) for costs in zip(*(run(1) for _ in range(3)))))
    trial = max(10, 2400 // workload.clients)
    count = max(10, int(trial * TURN_SECONDS * 1e6 / max(run(trial + 1).time - first.time, 20_000)))

    def turn() -> Turn:
        return Turn(*((whole - part) / (count * workload.clients * workload.queries) for whole, part in zip(run(count + 1), first)))

    return turn


def one_client(workload: Lists, target: Server, rewrites: bool, stack: ExitStack) -> Callable[[], Turn]:
    client, random = stack.enter_context(closing(Client(target.port))), Random(1)
    client.run(workload.make(random, rewrites))

    def turn() -> Turn:
        requests = [workload.make(random, rewrites) for _ in range(workload.count)]
        cpu, start = target.cpu_seconds(), time.perf_counter()
        for request in requests:
            client.run(request)
        spent = (target.cpu_seconds() - cpu, time.perf_counter() - start)
        return Turn(*(seconds * 1e6 / workload.count for seconds in spent))

    return turn


def ticks() -> list[int]:
    """What all CPUs have spent their time on. The last is what a virtual machine's host has taken."""
    return [int(count) for count in Path("/proc/stat").read_text().split()[1:9]]


def compare(workload: Script | Lists, targets: dict[str, Server], rounds: int) -> None:
    turns: dict[str, Callable[[], Turn]] = {}
    runs: dict[str, list[Turn]] = {name: [] for name in targets}
    before = ticks()
    with ExitStack() as stack:
        for name, target in targets.items():
            rewrites = name not in ("direct", "PgBouncer")
            if isinstance(workload, Script):
                turns[name] = pgbench(workload, target, rewrites, stack.enter_context(folder()))
            else:
                turns[name] = one_client(workload, target, rewrites, stack)
        for name in list(targets) * rounds:
            runs[name].append(turns[name]())
    passed = [now - then for now, then in zip(ticks(), before)]
    print(f"{workload.name} (the host took {passed[7] / sum(passed):.0%} of the CPUs' time)")
    for name in list(targets)[1:]:
        cpu = median(mine.cpu / theirs.cpu for mine, theirs in zip(runs[name], runs["PgBouncer"]))
        waited = median(mine.time / theirs.time for mine, theirs in zip(runs[name], runs["PgBouncer"]))
        rate = median(direct.time / mine.time for mine, direct in zip(runs[name], runs["direct"]))
        spent = median(run.cpu for run in runs[name])
        print(f"  {name:12}{spent:6.1f} us CPU; x PgBouncer: CPU {cpu:.2f}, time {waited:.2f}; throughput {rate:.2f} x direct")
    if "other build" in runs:
        print(f"  CPU {median(a.cpu / b.cpu for a, b in zip(runs['arelay'], runs['other build'])):.2f} x the other build")


def compare_stores(program: str, server: Server, workload: Script, rounds: int) -> None:
    def counts(proxy: Server) -> list[float]:
        return [proxy.metric(f"arelay_cache_{name}") for name in ("hits", "misses", "bypasses")]

    with ExitStack() as stack:
        place, proxies = stack.enter_context(folder()), {}
        for kind in ("memory", "redis", "memcached"):
            config = f"{workload.config}\nmiddleware.cache.store = '{stack.enter_context(store(kind))}'"
            proxies[kind] = stack.enter_context(arelay(program, server, config))
            with closing(Client(proxies[kind].port)) as client:
                client.run(query(WARM_UP))
        before = {kind: counts(proxy) for kind, proxy in proxies.items()}
        turns = {name: pgbench(workload, target, True, place) for name, target in ({"direct": server} | proxies).items()}
        runs = [{name: turn() for name, turn in turns.items()} for _ in range(rounds)]
        for kind, proxy in proxies.items():
            hits, *others = (now - then for now, then in zip(counts(proxy), before[kind]))
            rate, cpu = median(run["direct"].time / run[kind].time for run in runs), median(run[kind].cpu for run in runs)
            print(f"  {kind:12}{cpu:6.1f} us CPU; throughput {rate:.2f} x direct; hit rate {hits / (hits + sum(others)):.1%}")


def page(program: str, server: Server, rounds: int) -> None:
    with arelay(program, server, POLICIES, page=True) as shown, arelay(program, server, POLICIES) as plain, folder() as place:
        turns, ratios = [pgbench(Script("", POINT, "simple"), proxy, True, place) for proxy in (shown, plain)], []
        for _ in range(2 * rounds):
            ratios.append(turns[0]().cpu / turns[1]().cpu)
        print(f"page: CPU {median(ratios):.3f} x that without it")
        for name, proxy in [("with", shown), ("without", plain)]:
            with closing(Client(proxy.port)) as client:
                for first in range(0, 100_000, 500):
                    client.run(query("".join(f"SELECT id AS c{first + n} FROM posts WHERE id = 1;" for n in range(500))))
            print(f"  after 100,000 shapes, {name} it: {proxy.memory_kb() / 1024:.0f} MB")


def transfers(bouncer: Server, proxy: Server) -> None:
    rows = "SELECT repeat('x', 100) FROM generate_series(1, 2000000)"
    with folder() as place:
        (place / "lines").write_text(("x" * 100 + "\n") * 2_000_000)
        for name, sql in [
            ("large result", f"{rows} /*arelay.chain='except(limit)'*/"),
            ("COPY out", f"COPY ({rows}) TO STDOUT /*arelay.chain='except(limit)'*/"),
            ("COPY in", f"\\copy sink FROM '{place / 'lines'}'"),
        ]:

            def cpu(target: Server, sql: str = sql) -> float:
                before = target.cpu_seconds()
                target.psql("-At", "-o", "/dev/null", "-c", sql)
                return target.cpu_seconds() - before

            print(f"{name}, 200 MB: CPU {median(cpu(proxy) / cpu(bouncer) for _ in range(3)):.2f} x PgBouncer")
    slow = "COPY (SELECT repeat('x', 1000) FROM generate_series(1, 1000000)) TO STDOUT /*arelay.chain='except(limit)'*/"
    proxy.psql("-o", "|sleep 2; cat >/dev/null", "-c", slow)
    print(f"1 GB to a slow reader: the proxy's peak is {proxy.memory_kb('VmHWM') / 1024:.1f} MB")


def idle(program: str, server: Server) -> None:
    """Without a pool. The server cannot take 5,000 connections, so PgBouncer stands in front of it."""
    with pgbouncer(server, "transaction") as pooler, arelay(program, pooler, POLICIES) as proxy, ExitStack() as stack:
        empty = proxy.memory_kb()
        for _ in range(5000):
            stack.enter_context(closing(Client(proxy.port))).run(query("SELECT title FROM posts WHERE id = 1"))
        print(f"idle process: {empty / 1024:.1f} MB; 5,000 idle connections: {(proxy.memory_kb() - empty) / 5000:.1f} KB each")


def peak(program: str, server: Server, name: str, sql: str, clients: int, config: str = FILTERS) -> None:
    with arelay(program, server, config) as proxy, ExitStack() as stack:
        connections = [stack.enter_context(closing(Client(proxy.port))) for _ in range(clients)]
        connections[0].run(query(f"{even_rows(1)}; SELECT 1 FROM posts WHERE id IN (1)"))
        before, start = proxy.memory_kb(), time.perf_counter()
        with ThreadPoolExecutor(clients) as threads:
            list(threads.map(lambda client: client.run(query(sql)), connections))
        most, times = proxy.memory_kb("VmHWM"), (proxy.memory_kb("VmHWM") - before) * 1024 / len(sql) / clients
        print(
            f"{name}, {len(sql) / 1e6:.2f} MB: the process peaks at {most / 1024:.0f} MB,"
            f" which adds {times:.1f} x the text; {time.perf_counter() - start:.1f} s"
        )
    server.psql("-c", "TRUNCATE events")


def memory(program: str, server: Server) -> None:
    peak(program, server, "an INSERT of 30,000 rows", even_rows(30_000), 1)
    listed = ", ".join(str(number) for number in range(150_000))
    peak(program, server, "an IN list of 150,000", f"SELECT count(*) FROM posts WHERE id IN ({listed})", 1)
    peak(program, server, "20 clients with 100,000 rows each", even_rows(100_000), 20)
    whole = even_rows(10_000).replace("'event 100000'", "lower('A')")
    peak(program, server, "4 clients with 10,000 rows that are parsed whole", whole, 4)


def growth(program: str, server: Server) -> None:
    """Shapes that are new, at two sizes. The server only parses them."""

    def joins(count: int) -> str:
        return "SELECT 1 FROM authors a0" + "".join(f" JOIN authors a{n} ON a{n}.name = a0.name" for n in range(1, count))

    def assigned(count: int) -> str:
        names = ", ".join(f"c{number}" for number in range(count))
        return f"UPDATE wide SET ({names}) = ({names})"

    server.psql("-c", f"CREATE TABLE wide (tenant_id int, {', '.join(f'c{number} int' for number in range(1000))})")
    for name, make, size in [("joins", joins, 150), ("columns in one SET", assigned, 250)]:
        costs = []
        for count in (size, 4 * size):
            with arelay(program, server, MASKED) as proxy, closing(Client(proxy.port)) as client:
                client.run(parsed(make(2)))
                cpu, before = proxy.cpu_seconds(), proxy.memory_kb()
                client.run(parsed(make(count)))
                costs.append(f"{count} take {(proxy.cpu_seconds() - cpu) * 1e3:.0f} ms")
                costs.append(f"{(proxy.memory_kb('VmHWM') - before) / 1024:.0f} MB")
        print(f"{name}: {', '.join(costs)}")


def large_schema(program: str, server: Server) -> None:
    """It is left out of a whole run, since making the tables takes a minute."""
    columns = ", ".join(f"c{number} int" for number in range(48))
    tables = "CREATE TABLE t%s (id int PRIMARY KEY, tenant_id int, name text, deleted_at timestamptz)"
    partitions = "CREATE TABLE p%1$s PARTITION OF parted FOR VALUES IN (%1$s)"
    server.psql("-c", f"CREATE TABLE parted (id int, tenant_id int, {columns}) PARTITION BY LIST (id)")
    for sql, count in [(tables, 10_000), (partitions, 5000)]:
        server.psql("-c", f"DO $d$BEGIN FOR n IN 1..{count} LOOP EXECUTE format('{sql}', n); COMMIT; END LOOP; END$d$")
    server.psql("-c", "ANALYZE", "-c", "ALTER DATABASE postgres SET jit = on")
    random = Random(1)
    kinds: dict[str, Callable[[], str]] = {
        "a table of 5,000 partitions": lambda: "SELECT c1 FROM parted WHERE id = 7",
        "100 of 10,000 tables": lambda: f"SELECT name FROM t{random.randint(1, 100)} WHERE id = 7",
        "all of 10,000 tables": lambda: f"SELECT name FROM t{random.randint(1, 10_000)} WHERE id = 7",
    }
    with arelay(program, server, POLICIES) as proxy, closing(Client(proxy.port)) as client:
        for name, make in kinds.items():
            times: list[float] = []
            if name.startswith("all"):
                for first in range(1, 10_001, 100):
                    client.run(query(" UNION ALL ".join(f"SELECT name FROM t{n}" for n in range(first, first + 100))))
            while sum(times[1:]) < (90 if name.startswith("all") else 6):
                start = time.perf_counter()
                client.run(query(make()))
                times.append(time.perf_counter() - start)
            first_time, later = times[0] * 1e3, [seconds * 1e3 for seconds in times[-len(times) // 3 :]]
            print(
                f"{name}: first {first_time:.0f} ms, then median {median(later):.2f},"
                f" mean {sum(later) / len(later):.2f}, longest {max(later):.0f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("--rounds", type=int, default=13)
    parser.add_argument("--only", default="", help="a pattern for the workloads' names, page, pool, transfers, idle, memory or growth; or large schema")
    parser.add_argument("--beside", help="another build, which takes its turns too")
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    programs = {"arelay": options.program} | ({"other build": options.beside} if options.beside else {})
    with postgres() as server, pgbouncer(server, "session") as bouncer:
        server.psql("-f", str(ROOT / "benches/schema.sql"))
        for workload in (workload for workload in WORKLOADS if re.search(options.only, workload.name)):
            with ExitStack() as stack:
                proxies = {
                    name: stack.enter_context(arelay(program, server, workload.config)) for name, program in programs.items()
                }
                compare(workload, {"direct": server, "PgBouncer": bouncer} | proxies, options.rounds)
            server.psql("-c", "TRUNCATE events")
        for cached in (cached for cached in CACHE_WORKLOADS if re.search(options.only, cached.name)):
            print(cached.name)
            compare_stores(options.program, server, cached, options.rounds)
            print("  with 1 ms of delay to the server")
            with delayed(server) as far:
                compare_stores(options.program, far, cached, options.rounds // 2)
        if re.search(options.only, "page"):
            page(options.program, server, options.rounds)
        if re.search(options.only, "pool"):
            pooling.measure(options.program, options.beside, server, options.rounds // 2)
        if re.search(options.only, "transfers"):
            with arelay(options.program, server, POLICIES) as proxy:
                transfers(bouncer, proxy)
        if re.search(options.only, "idle"):
            idle(options.program, server)
        if re.search(options.only, "memory"):
            memory(options.program, server)
        if re.search(options.only, "growth"):
            growth(options.program, server)
        if options.only == "large schema":
            large_schema(options.program, server)


if __name__ == "__main__":
    main()
