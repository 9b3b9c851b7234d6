"""The traffic of the benchmark.

The parts in brackets are what the chain adds. The other targets get them as text, so the server's work is the same.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from client import bound, query

TENANT = "context.tenant_id.default = '1'"
FILTERS = f"chain = ['soft_delete', 'tenant']\n{TENANT}"
POLICIES = f"chain = ['soft_delete', 'tenant', 'limit']\n{TENANT}"
MASKED = f"chain = ['tenant', 'mask']\n{TENANT}\nmiddleware.mask.columns = {{ 'authors.name' = 'left(name, 1)' }}"
LOGGED = f"chain = ['soft_delete', 'tenant', 'limit', 'log']\n{TENANT}"
LUA = f"""chain = ['script']
{TENANT}
[middleware.script]
type = 'lua'
script = '''function rewrite(statement, context)
  statement:restrict("posts", function(p) return p.deleted_at:is_null():and_(p.tenant_id:eq(context:require("tenant_id"))) end)
  statement:take(1000)
end'''"""
FINISH = f"""chain = ['soft_delete', 'tenant', 'limit', 'script']
{TENANT}
[middleware.script]
type = 'lua'
script = '''function finish(result, execution)
  if result.duration_ms > 1000 then log("slow", execution.context.tenant_id, redact(execution.sql)) end
end'''"""
CACHE = """threads = 1
chain = ['cache']
middleware.cache.index = [{ table = 'messages', columns = ['sender_id'], order = 'id DESC', limit = 10 }]"""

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
WARM_UP = "".join(f"{READ.replace(':sender', str(sender))};" for sender in range(1, 1001))
MIXED = f"\\set turn random(1, 100)\n\\if :turn <= 5\n{WRITE};\n\\else\n{READ};\n\\endif"


def spelled(script: str, rewrites: bool) -> str:
    """The SQL for a target that adds the parts in brackets itself, or for one that does not."""
    script = re.sub(r"\[(.*?)\]", "" if rewrites else r"\1", script)
    return re.sub(r"@(\w+)", r"\1.deleted_at IS NULL AND \1.tenant_id = '1'", script)


@dataclass
class Script:
    """One text, which pgbench repeats with other values."""

    name: str
    script: str
    mode: str
    config: str = POLICIES
    queries: int = 1
    clients: int = 8


@dataclass
class Lists:
    """Statements that are each made anew."""

    name: str
    make: Callable[[Random, bool], bytes]
    count: int
    config: str = FILTERS


def in_list(items: list[str], rewrites: bool) -> str:
    return spelled("SELECT count(*) FROM posts WHERE id IN (~)[ AND @posts]", rewrites).replace("~", ", ".join(items))


def ids(random: Random) -> list[str]:
    return [str(random.randint(1, 10_000)) for _ in range(random.randint(1, 1000))]


def listed_literals(random: Random, rewrites: bool) -> bytes:
    return query(in_list(ids(random), rewrites))


def listed_parameters(random: Random, rewrites: bool) -> bytes:
    values = ids(random)
    return bound(in_list([f"${number + 1}" for number in range(len(values))], rewrites), values)


def insert(rows: list[str]) -> str:
    return "INSERT INTO events (id, tenant_id, name, score) VALUES " + ", ".join(rows)


def mixed_rows(random: Random, rewrites: bool) -> bytes:
    def row(number: int) -> str:
        tenant = "NULL" if random.random() < 0.1 and rewrites else "1"
        name, score = (value if random.random() < 0.8 else "NULL" for value in (f"'event {number}'", str(number % 9)))
        return f"({number}, {tenant}, {name}, {score})"

    return query(insert([row(random.randint(1, 10**6)) for _ in range(random.randint(900, 1100))]))


def even_rows(count: int) -> str:
    return insert([f"({number}, 1, 'event {number}', {number % 9})" for number in range(10**5, 10**5 + count)])


def bound_rows(random: Random, _rewrites: bool) -> bytes:
    count = random.randint(900, 1100)
    rows = [f"(${4 * row + 1}, ${4 * row + 2}, ${4 * row + 3}, ${4 * row + 4})" for row in range(count)]
    return bound(insert(rows), [value for row in range(count) for value in (str(row), "1", f"event {row}", "5")])


WORKLOADS: list[Script | Lists] = [
    Script("point, simple", POINT, "simple"),
    Script("join, simple", JOIN, "simple"),
    Script("point, unnamed extended", POINT, "extended"),
    Script("point, prepared", POINT, "prepared"),
    Script("point, trace comments", TRACED, "simple"),
    Script("prepared, 10,000 tenants", SWITCHING, "prepared", queries=4),
    Script("empty chain", spelled(POINT, True), "simple", "chain = []"),
    Script("point, without io_uring", POINT, "simple", f"io_uring = false\n{POLICIES}"),
    Script("point, Lua rewrite", POINT, "simple", LUA),
    Script("point, log", POINT, "simple", LOGGED),
    Script("point, Lua finish", POINT, "simple", FINISH),
    Lists("IN list, literals", listed_literals, 200),
    Lists("IN list, parameters", listed_parameters, 150),
    Lists("bulk INSERT, some nulls", mixed_rows, 80),
    Lists("bulk INSERT, one shape", lambda _random, _rewrites: query(even_rows(1000)), 80),
    Lists("bulk INSERT, parameters", bound_rows, 40),
]

CACHE_WORKLOADS = [
    Script("cache, reads", SKEWED + READ, "prepared", CACHE),
    Script("cache, 5% writes", SKEWED + MIXED, "prepared", CACHE),
]
