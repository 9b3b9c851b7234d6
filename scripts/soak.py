"""Keeps the proxy under load, with reloads and connection churn, and fails if memory or descriptors grow."""

import os
import re
import signal
import subprocess
import sys
import time
from statistics import median

from servers import PG_BIN, ROOT, arelay, postgres
from workloads import JOIN, POLICIES

SCRIPT = re.sub(r"\[.*?\]", "", JOIN) + ";\nBEGIN;\nSET LOCAL arelay.tenant_id = 2;\nDELETE FROM posts;\nEND;\n"
# The alias makes every statement a new shape.
NEW_SHAPES = "\\set n random(1, 1000000000)\nSELECT id AS c:n FROM posts WHERE id = 1;\n"


def main(program: str, seconds: int) -> None:
    with postgres() as server, arelay(program, server, f"limits.shape_cache_bytes = '4MB'\n{POLICIES}") as proxy:
        server.psql("-f", str(ROOT / "benches/schema.sql"))
        descriptors = f"/proc/{proxy.process.pid}/fd"
        at_rest = len(os.listdir(descriptors))
        (proxy.folder / "usual").write_text(SCRIPT)
        (proxy.folder / "new").write_text(NEW_SHAPES)
        common = [str(PG_BIN / "pgbench"), "-n", "-c", "4", "-T", str(seconds), proxy.url]
        kinds = ["-f usual -M prepared -R 100", "-f usual -C -R 20", "-f new -R 400"]
        clients = [subprocess.Popen(common + kind.split(), cwd=proxy.folder, stdout=subprocess.DEVNULL) for kind in kinds]
        sizes = []
        while any(client.poll() is None for client in clients):
            time.sleep(2)
            sizes.append(proxy.memory_kb())
            if len(sizes) % 5 == 0:
                proxy.process.send_signal(signal.SIGHUP)
        time.sleep(1)
        left, quarter = len(os.listdir(descriptors)), len(sizes) // 4
        early, late = median(sizes[quarter : 2 * quarter]), median(sizes[-quarter:])
        print(f"{proxy.metric('arelay_connections_total'):.0f} connections, {proxy.metric('arelay_reloads'):.0f} reloads")
        print(f"memory: {early / 1024:.1f} MB in the second quarter, {late / 1024:.1f} MB in the last")
        print(f"descriptors: {at_rest} before, {left} after")
        if any(client.returncode for client in clients) or late > early * 1.1 or left > at_rest:
            raise SystemExit("the soak failed")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
