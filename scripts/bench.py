"""Runs each workload against the server directly, PgBouncer and arelay, in turns, and prints the medians."""

import argparse
import re
import resource
import socket
import struct
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from servers import PG_BIN, ROOT, Server, arelay, folder, pgbouncer, postgres

POLICIES = "chain = ['soft_delete', 'tenant', 'limit']\ncontext.tenant_id.default = '1'"
LUA = """chain = ['script']
context.tenant_id.default = '1'
[middleware.script]
type = 'lua'
script = '''function rewrite(statement, context)
  statement:restrict("posts", function(p) return p.deleted_at:is_null():and_(p.tenant_id:eq(context:require("tenant_id"))) end)
  statement:take(1000)
end'''"""
CACHE = """chain = ['cache']
middleware.cache.index = [{ table = 'messages', columns = ['sender_id'], order = 'id DESC', limit = 10 }]"""

# The parts in brackets are what the chain adds. The other targets get them as text, so the server's work is the same.
POINT = "\\set id random(1, 10000)\nSELECT title, score FROM posts WHERE id = :id[ AND @posts LIMIT 1000]"
JOIN = (
    "\\set id random(1, 10000)\nSELECT p.id, p.title, a.name, c.body FROM posts p JOIN authors a ON a.id = p.author_id"
    "[ AND @p AND @a] LEFT JOIN comments c ON c.post_id = p.id[ AND @c] WHERE p.id = :id ORDER BY c.id[ LIMIT 1000]"
)
TRACED = "\\set trace random(1, 1000000000)\n" + POINT + " /*traceparent='00-:trace-01',controller='posts'*/"
SWITCHING = f"\\set t random(1, 10000)\nBEGIN;\nSELECT set_config('arelay.tenant_id', :t, true);\n{POINT};\nCOMMIT"
SKEWED = "\\set id random_zipfian(1, 20000, 1.1)\n\\set sender 1 + :id % 1000\n"
READ = "SELECT id, body FROM messages WHERE sender_id = :sender ORDER BY id DESC LIMIT 10"
WRITE = "UPDATE messages SET body = 'changed' WHERE id = :id"
MIXED = f"\\set turn random(1, 100)\n\\if :turn <= 5\n{WRITE};\n\\else\n{READ};\n\\endif"


@dataclass
class Workload:
    name: str
    script: str
    mode: str
    config: str = POLICIES
    queries: int = 1
    clients: int = 8


WORKLOADS = [
    Workload("point, simple", POINT, "simple"),
    Workload("join, simple", JOIN, "simple"),
    Workload("point, unnamed extended", POINT, "extended"),
    Workload("point, prepared", POINT, "prepared"),
    Workload("point, trace comments", TRACED, "simple"),
    Workload("prepared, 10,000 tenants", SWITCHING, "prepared", queries=4),
    Workload("empty chain", re.sub(r"\[.*?\]", "", POINT), "simple", "chain = []"),
    Workload("point, simple, without io_uring", POINT, "simple", f"io_uring = false\n{POLICIES}"),
    Workload("point, simple, Lua", POINT, "simple", LUA),
    Workload("cache, reads", SKEWED + READ, "prepared", CACHE),
    Workload("cache, 5% writes", SKEWED + MIXED, "prepared", CACHE),
    Workload("cache, 5% writes, 32 clients", SKEWED + MIXED, "prepared", CACHE, clients=32),
]


def pgbench(target: Server, workload: Workload, rewrites: bool, seconds: int) -> list[float]:
    """CPU microseconds for each query, queries a second, and p50 and p99 of a transaction in microseconds."""
    script = re.sub(r"\[(.*?)\]", "" if rewrites else r"\1", workload.script)
    script = re.sub(r"@(\w+)", r"\1.deleted_at IS NULL AND \1.tenant_id = '1'", script)
    with folder() as place:
        (place / "script").write_text(script + "\n")

        def run(*options: str) -> tuple[str, float]:
            command = [str(PG_BIN / "pgbench"), "-nfscript", f"-c{workload.clients}", f"-M{workload.mode}", *options]
            before = target.cpu_seconds()
            return subprocess.check_output([*command, target.url], cwd=place, text=True), target.cpu_seconds() - before

        report, cpu = run(f"-T{seconds}", "-l", "--sampling-rate=0.1")
        # Logging in is not a part of a query.
        cpu -= run("-t1")[1]
        times = sorted(int(line.split()[2]) for log in place.glob("pgbench_log*") for line in log.open())
    queries = workload.queries * int(report.split("actually processed: ")[1].split()[0])
    counted = queries - workload.queries * workload.clients
    return [cpu * 1e6 / counted, queries / seconds, times[len(times) // 2], times[len(times) * 99 // 100]]


def ticks() -> list[int]:
    """What all CPUs have spent their time on. The last is what a virtual machine's host has taken."""
    return [int(count) for count in Path("/proc/stat").read_text().split()[1:9]]


def compare(workload: Workload, targets: dict[str, Server], options: argparse.Namespace) -> None:
    runs: dict[str, list[list[float]]] = {name: [] for name in targets}
    before = ticks()
    for name, target in list(targets.items()) * options.rounds:
        runs[name].append(pgbench(target, workload, name not in ("direct", "PgBouncer"), options.seconds))
    passed = [now - then for now, then in zip(ticks(), before)]
    print(f"{workload.name} (the host took {passed[7] / sum(passed):.0%} of the CPUs' time)")
    for name, own in runs.items():
        cpu, rate, p50, p99 = (median(values) for values in zip(*own))

        def against(other: str, column: int, own: list[list[float]] = own) -> float:
            return median(mine[column] / theirs[column] for mine, theirs in zip(own, runs[other]))

        spent = "" if name == "direct" else f"{cpu:5.1f} us CPU ({against('PgBouncer', 0):.2f} x PgBouncer)"
        latency = f"p50 {p50:5.0f} us ({against('direct', 2):.2f})  p99 {p99:5.0f} us ({against('direct', 3):.2f})"
        print(f"  {name:12}{spent:33}{rate:7.0f} q/s ({against('direct', 1):.2f} x direct)  {latency}", flush=True)
        for other in ("built-in", "other build"):
            if name == "arelay" and other in runs:
                print(f"  {'':12}CPU {against(other, 0):.2f} x {other}")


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
    """The server cannot take 5,000 connections, so a pooler stands in front of it."""
    hello = b"\0\3\0\0user\0postgres\0\0"
    query = b"SELECT title FROM posts WHERE id = 1\0"
    with pgbouncer(server, "transaction") as pooler, arelay(program, pooler, POLICIES) as proxy, ExitStack() as stack:
        empty = proxy.memory_kb()
        for _ in range(5000):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port)))
            for message in (struct.pack("!i", len(hello) + 4) + hello, b"Q" + struct.pack("!i", len(query) + 4) + query):
                client.sendall(message)
                while not (reply := client.recv(4096)).endswith(b"Z\0\0\0\5I"):
                    if not reply:
                        raise SystemExit("the proxy closed a connection")
        print(f"idle process: {empty / 1024:.1f} MB; 5,000 idle connections: {(proxy.memory_kb() - empty) / 5000:.1f} KB each")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=int, default=1)
    parser.add_argument("--only", default="", help="a pattern for the workloads' names, transfers or idle")
    parser.add_argument("--beside", help="another build, which takes its turns too")
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with postgres() as server, pgbouncer(server, "session") as bouncer:
        server.psql("-f", str(ROOT / "benches/schema.sql"))
        for workload in (workload for workload in WORKLOADS if re.search(options.only, workload.name)):
            configs = {"arelay": workload.config} | ({"built-in": POLICIES} if workload.config == LUA else {})
            with ExitStack() as stack:
                proxies = {
                    name: stack.enter_context(arelay(options.program, server, f"threads = 1\n{config}"))
                    for name, config in configs.items()
                }
                if options.beside:
                    config = f"threads = 1\n{workload.config}"
                    proxies["other build"] = stack.enter_context(arelay(options.beside, server, config))
                compare(workload, {"direct": server, "PgBouncer": bouncer} | proxies, options)
                if workload.config == CACHE:
                    counts = [proxies["arelay"].metric(f"arelay_cache_{name}") for name in ("hits", "misses", "bypasses")]
                    print(f"  hit rate {counts[0] / sum(counts):.1%}")
        if re.search(options.only, "transfers"):
            with arelay(options.program, server, f"threads = 1\n{POLICIES}") as proxy:
                transfers(bouncer, proxy)
        if re.search(options.only, "idle"):
            idle(options.program, server)


if __name__ == "__main__":
    main()
