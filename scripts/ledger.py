"""Writes and reads through two pooled proxies with a cache, while much goes wrong, and holds the rows against the replies.

Each acknowledged write must be there, no refused one may be, and no read may be older than an acknowledged write.
"""

import itertools
import random
import signal
import socket
import struct
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field

from client import bound, message, query
from sentinel import Watched, watched_redis
from servers import Server, arelay, postgres

KEYS = 4
SCHEMA = f"""CREATE TABLE ledger (id bigint PRIMARY KEY); CREATE TABLE counters (id int PRIMARY KEY, n bigint);
    INSERT INTO counters SELECT generate_series(0, {KEYS - 1}), 0"""


def config(store: str, ttl: int) -> str:
    """Another `ttl` makes a reload one that changes the cache."""
    return f"""chain = ['cache']\ntimeouts.drain = '50ms'\npool = {{ mode = 'transaction', size = 3, wait = '100ms' }}
        middleware.cache = {{ store = '{store}', ttl = '{ttl}m', index = [{{ table = 'counters' }}] }}"""


@dataclass
class Reply:
    value: int = -1
    tag: str = ""
    code: str = ""
    text: str = ""

    def leaves_doubt(self) -> bool:
        """A lost connection, or a backend that was killed, says nothing of a commit."""
        return self.code.startswith("08") or (self.code == "57P01" and "arelay" not in self.text)


class Connection:
    def __init__(self, port: int) -> None:
        self.port, self.key = port, b""
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self._input = self._socket.makefile("rb")
        self.exchange(message(b"", b"\0\3\0\0user\0postgres\0\0"))

    def run(self, sql: str) -> Reply:
        return self.exchange(query(sql) if random.random() < 0.5 else bound(sql, []))

    def exchange(self, request: bytes) -> Reply:
        self._socket.sendall(request)
        reply = Reply()
        while len(header := self._input.read(5)) == 5:
            tag, body = header[:1], self._input.read(struct.unpack("!i", header[1:])[0] - 4)
            if tag == b"Z":
                return reply
            if tag == b"K":
                self.key = body
            elif tag == b"D":
                reply.value = int(body[6:] or 0)
            elif tag == b"C":
                reply.tag = body[:-1].decode()
            elif tag == b"E" and not reply.code:
                fields = {part[:1]: part[1:].decode() for part in body.split(b"\0")}
                reply.code, reply.text = fields[b"C"], fields[b"M"]
        if not reply.code:
            raise ConnectionError
        return reply

    def cancel(self) -> None:
        with socket.create_connection(("127.0.0.1", self.port)) as other:
            other.sendall(message(b"", struct.pack("!i", 80877102) + self.key))

    def close(self) -> None:
        self._input.close()
        self._socket.close()


@dataclass
class Ledger:
    acknowledged: set[int] = field(default_factory=set)
    refused: dict[int, str] = field(default_factory=dict)
    replies: dict[int, list[Reply]] = field(default_factory=dict)
    least: list[int] = field(default_factory=lambda: [0] * KEYS)
    stale: list[str] = field(default_factory=list)
    events: Counter[str] = field(default_factory=Counter)
    numbers: "itertools.count[int]" = field(default_factory=itertools.count)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def write(self, connection: Connection) -> None:
        number, key = next(self.numbers), random.randrange(KEYS)
        insert = f"INSERT INTO ledger SELECT {number} FROM pg_sleep({random.choice([0, 0, 0.02, 0.1])})"
        update = f"UPDATE counters SET n = n + 1 WHERE id = {key} RETURNING n"
        end = random.choice(["", "COMMIT", "ROLLBACK"])
        if random.random() < 0.05:
            threading.Timer(random.random() / 20, ignoring_loss, [connection.cancel]).start()
        if end == "ROLLBACK":
            self.refused[number] = "rolled back"
        # It goes on after an error, as a careless application does.
        statements = ["BEGIN", insert, update, end] if end else [f"WITH entry AS ({insert}) {update}"]
        replies = [connection.run(sql) for sql in statements]
        last = replies[-1]
        if replies[0].code == "57014" and end and not replies[1].code:
            # The server itself leaves no block when it cancels a BEGIN.
            self.refused.pop(number, None)
        elif last.leaves_doubt() or end == "ROLLBACK":
            pass
        elif last.code or last.tag == "ROLLBACK":
            self.refused[number] = next(reply.code for reply in replies if reply.code)
            self.replies[number] = replies
        else:
            with self.lock:
                self.acknowledged.add(number)
                self.least[key] = max(self.least[key], *(reply.value for reply in replies))

    def read(self, connection: Connection) -> None:
        key = random.randrange(KEYS)
        least = self.least[key]
        reply = connection.run(f"SELECT n FROM counters WHERE id = {key}")
        if not reply.code:
            self.events["reads"] += 1
            if reply.value < least:
                self.stale.append(f"{reply.value} after {least}")
        time.sleep(0.001)


def ignoring_loss(work: Callable[[], None]) -> None:
    with suppress(OSError):
        work()


def hold_a_connection(connection: Connection) -> None:
    time.sleep(random.random() * 2)
    connection.run("SELECT pg_sleep(0.3)")


class Proxy:
    """One that can be stopped and started again."""

    def __init__(self, program: str, server: Server, store: str) -> None:
        self._program, self._server, self._store, self._stack = program, server, store, ExitStack()
        self.hits = 0.0
        self.running = self._stack.enter_context(arelay(program, server, config(store, 60)))

    def restart(self) -> None:
        self.close()
        self.running = self._stack.enter_context(arelay(self._program, self._server, config(self._store, 60)))

    def reload(self) -> None:
        file = self.running.folder / "arelay.toml"
        admin = file.read_text().split("[admin]")[1]
        file.write_text(f"{config(self._store, random.randrange(10, 60))}\n[admin]{admin}")
        self.running.process.send_signal(signal.SIGHUP)

    def close(self) -> None:
        self.hits += self.running.metric("arelay_cache_hits_total")
        self.running.process.terminate()
        self.running.process.wait()
        if "panicked" in (log := (self.running.folder / "log").read_text()):
            raise SystemExit(log)
        self._stack.close()


def keep_at(work: Callable[[Connection], None], proxy: Proxy, is_over: threading.Event) -> None:
    while not is_over.is_set():
        with suppress(ConnectionError), closing(Connection(proxy.running.port)) as connection:
            while not is_over.is_set():
                work(connection)
        time.sleep(0.02)


def disturb(server: Server, redis: Watched, proxies: list[Proxy], ledger: Ledger, seconds: int) -> None:
    others = "pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
    kinds: dict[str, Callable[[], object]] = {
        "SIGTERMs": lambda: random.choice(proxies).restart(),
        "reloads": lambda: random.choice(proxies).reload(),
        "killed backends": lambda: server.psql("-c", f"SELECT pg_terminate_backend(pid) FROM {others} LIMIT 1"),
    }
    failovers = itertools.cycle([("failovers", redis.fail_over), ("killed primaries", redis.kill_primary)])
    end = time.monotonic() + seconds
    for turn in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(1)):
        time.sleep(1)
        name, act = next(failovers) if turn % 15 == 0 else random.choice(list(kinds.items()))
        act()
        ledger.events[name] += 1


def main(program: str, seconds: int) -> None:
    ledger, is_over = Ledger(), threading.Event()
    with postgres() as server, watched_redis() as redis, ExitStack() as stack:
        server.psql("-c", SCHEMA)
        proxies = [stack.enter_context(closing(Proxy(program, server, redis.url))) for _ in range(2)]
        works = [ledger.write] * 3 + [ledger.read] * 2 + [hold_a_connection] * 2
        threads = [threading.Thread(target=keep_at, args=(work, proxy, is_over)) for work in works for proxy in proxies]
        for thread in threads:
            thread.start()
        try:
            disturb(server, redis, proxies, ledger, seconds)
            have_failed = not all(thread.is_alive() for thread in threads)
        finally:
            is_over.set()
        for thread in threads:
            thread.join()
        stack.close()
        rows = {int(line) for line in server.psql("-Atc", "TABLE ledger").split()}
    lost, kept = ledger.acknowledged - rows, [ledger.replies.get(number) for number in rows & ledger.refused.keys()]
    print(", ".join(f"{count} {name}" for name, count in ledger.events.items()), f"and {sum(proxy.hits for proxy in proxies):.0f} hits")
    print(f"{len(ledger.acknowledged)} writes acknowledged; refused: {dict(Counter(ledger.refused.values()))}")
    print(f"{len(lost)} lost, {len(kept)} kept though refused {kept[:3]}, {len(ledger.stale)} stale reads {ledger.stale[:5]}")
    if lost or kept or ledger.stale or have_failed:
        raise SystemExit("the ledger does not balance")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
