"""Starts a throwaway PostgreSQL and the proxy, and shows some queries with and without it."""

import contextlib
import subprocess
import sys
import textwrap

from servers import ROOT, arelay, postgres
from traffic import traffic

TENANT = "SET arelay.tenant_id = 1"
MIGRATION = "CREATE TABLE likes (post_id bigint NOT NULL REFERENCES posts)"
QUERIES = {
    "tenant and soft_delete: only tenant 1's live posts": "SELECT id, tenant_id, title, deleted_at::date FROM posts",
    "mask: no addresses": "SELECT name, email FROM authors",
    "an outer join stays outer": "SELECT p.title, c.body FROM posts p LEFT JOIN comments c ON c.post_id = p.id",
}


def show(label: str, text: str) -> None:
    print(f"  {label}\n{textwrap.indent(text.rstrip(), '    ')}")


def main(program: str) -> None:
    with postgres() as server, arelay(program, server, (ROOT / "examples/demo.toml").read_text(), page=True) as proxy:
        server.psql("-f", str(ROOT / "tests/cases/blog.sql"))
        for title, sql in QUERIES.items():
            print(f"\n== {title}\n  {sql}")
            show("directly:", server.psql("-c", sql))
            show("through arelay:", proxy.psql("-q", "-c", TENANT, "-c", sql))
        print("\n== a DELETE only stamps its row")
        delete = "DELETE FROM posts WHERE id = 2"
        place = ["--config", str(proxy.folder / "arelay.toml"), "--upstream", server.url]
        explain = [program, "explain", *place, "--context", "tenant_id=1", delete]
        show("arelay explain:", subprocess.check_output(explain, text=True))
        print(f"\n== what the policies cover, after a migration that forgets the tenant\n  {MIGRATION}")
        proxy.psql("-c", MIGRATION)
        audit = subprocess.run([program, "audit", *place], capture_output=True, text=True, check=False)
        show(f"arelay audit (exit code {audit.returncode}):", audit.stdout + audit.stderr)
        print("\n== without a tenant, nothing")
        show("through arelay:", proxy.psql("-c", "SELECT * FROM posts", check=False))
        if sys.stdin.isatty():
            print(f"\nTry it:\n  PGOPTIONS='-c arelay.tenant_id=1' psql {proxy.url}")
            print(f"Some traffic keeps running. See it at http://127.0.0.1:{proxy.admin_port}/")
            with traffic(proxy), contextlib.suppress(EOFError, KeyboardInterrupt):
                input("Press Enter to stop. ")


if __name__ == "__main__":
    main(sys.argv[1])
