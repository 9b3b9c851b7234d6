"""What a small blog might send, for the demo's page."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from random import Random
from threading import Event, Thread

from client import Client, query
from servers import Server


def request(random: Random) -> list[str]:
    post = random.randint(1, 6)
    ids = ", ".join(str(random.randint(1, 6)) for _ in range(random.randint(1, 9)))
    one_by_one = [f"SELECT name, email FROM authors WHERE id = {number}" for number in range(random.randint(10, 20))]
    kinds = {
        30: [f"SELECT id, title FROM posts WHERE id = {post}", f"SELECT count(*) FROM comments WHERE post_id = {post}"],
        15: [f"SELECT p.title, c.body FROM posts p LEFT JOIN comments c ON c.post_id = p.id WHERE p.id IN ({ids})"],
        6: [f"UPDATE posts SET title = title WHERE id = {post}"],
        3: [f"BEGIN; DELETE FROM comments WHERE post_id = {post}; ROLLBACK"],
        2: ["BEGIN; " + "; ".join(one_by_one) + "; COMMIT"],
        1: ["RESET arelay.tenant_id", "SELECT * FROM posts"],
    }
    return [f"SET arelay.tenant_id = {random.choice([1, 1, 1, 2, 2, 3])}", *kinds[random.choices(list(kinds), list(kinds))[0]]]


def visit(proxy: Server, stop: Event) -> None:
    random = Random()
    with closing(Client(proxy.port)) as client:
        while not stop.wait(random.expovariate(5) + 0.1):
            for sql in request(random):
                # Some are meant to be refused.
                with suppress(SystemExit):
                    client.run(query(sql))


@contextmanager
def traffic(proxy: Server) -> Iterator[None]:
    stop = Event()
    visitors = [Thread(target=visit, args=(proxy, stop)) for _ in range(8)]
    for visitor in visitors:
        visitor.start()
    try:
        yield
    finally:
        stop.set()
        for visitor in visitors:
            visitor.join()
