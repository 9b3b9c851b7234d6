"""Keeps the pool under load, with reloads and with clients and backends that are killed, and fails if anything leaks."""

import os
import re
import signal
import subprocess
import sys
import time
from statistics import median

from servers import PG_BIN, ROOT, Server, arelay, postgres
from workloads import JOIN, POLICIES

SIZE = 5
CONFIG = f"limits.shape_cache_bytes = '4MB'\n{POLICIES}\npool = {{ mode = 'transaction', size = {SIZE}, idle = '2s' }}"
SCRIPTS = {
    "usual": re.sub(r"\[.*?\]", "", JOIN) + ";\nBEGIN;\nSET LOCAL arelay.tenant_id = 2;\nDELETE FROM posts;\nEND;\n",
    # The alias makes every statement a new shape.
    "new": "\\set n random(1, 1000000000)\nSELECT id AS c:n FROM posts WHERE id = 1;\n",
    "pinned": "SET work_mem = '5MB';\nSELECT pg_advisory_lock_shared(1);\n\\sleep 20 ms\nSELECT pg_advisory_unlock_all();\n",
}
KINDS = ["-f usual -M prepared -R 100", "-f usual -C -R 20", "-f new -R 400", "-f pinned -M prepared -R 20"]
OTHERS = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"


def start(proxy: Server, kind: str) -> "subprocess.Popen[bytes]":
    command = [str(PG_BIN / "pgbench"), "-n", "-c", "4", "-T", "100000", proxy.url, *kind.split()]
    with (proxy.folder / "errors").open("ab") as errors:
        return subprocess.Popen(command, cwd=proxy.folder, stdout=subprocess.DEVNULL, stderr=errors)


def main(program: str, seconds: int) -> None:
    with postgres() as server, arelay(program, server, CONFIG) as proxy:
        server.psql("-f", str(ROOT / "benches/schema.sql"))
        descriptors = f"/proc/{proxy.process.pid}/fd"
        at_rest = len(os.listdir(descriptors))
        for name, script in SCRIPTS.items():
            (proxy.folder / name).write_text(script)
        clients, sizes, most = [start(proxy, kind) for kind in KINDS], [], 0
        for second in range(seconds):
            time.sleep(1)
            sizes.append(proxy.memory_kb())
            most = max(most, int(server.psql("-Atc", f"SELECT count(*) {OTHERS}")))
            server.psql("-c", f"SELECT pg_terminate_backend(pid) FROM (SELECT pid {OTHERS} ORDER BY random() LIMIT 1) one")
            victim = second % len(KINDS)
            clients[victim].kill()
            clients[victim].wait()
            clients[victim] = start(proxy, KINDS[victim])
            if second % 10 == 9:
                proxy.process.send_signal(signal.SIGHUP)
        for client in clients:
            client.kill()
            client.wait()
        time.sleep(4)
        left, quarter = len(os.listdir(descriptors)), len(sizes) // 4
        early, late = median(sizes[quarter : 2 * quarter]), median(sizes[-quarter:])
        leaked = int(server.psql("-Atc", f"SELECT count(*) {OTHERS}")) + proxy.metric("arelay_pool_connections{")
        # A killed backend ends its client's session, and must fail no statement in any other way.
        errors = [line for line in (proxy.folder / "errors").read_text().splitlines() if "ERROR" in line]
        print(f"{proxy.metric('arelay_connections_total'):.0f} clients, {proxy.metric('arelay_reloads'):.0f} reloads")
        print(f"server connections: {proxy.metric('arelay_pool_connections_total'):.0f} in all, {most} at once, {leaked:.0f} left")
        print(f"memory: {early / 1024:.1f} MB in the second quarter, {late / 1024:.1f} MB in the last")
        print(f"descriptors: {at_rest} before, {left} after; {len(errors)} errors {errors[:3]}")
        if errors or leaked or most > SIZE + 1 or late > early * 1.1 or left > at_rest:
            raise SystemExit("the soak failed")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
