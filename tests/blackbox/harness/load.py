"""Clients that write and read without pause, and never retry."""

import random
import threading
from itertools import count

from .running import eventually
from .signing import sign_v4

SIZES = 0, 100, 5_000, 300_000


def content(key):
    """What a `Load` stores under that key."""
    source = random.Random(key)
    return source.randbytes(source.choice(SIZES))


class Load:
    """Runs for a `with` block: for each endpoint, clients that keep their connections and clients that don't.

    Each client stores new keys and reads them back. `written` lists the keys whose writes were acknowledged,
    and `failures` all that went wrong. A client gives up a kept connection only when an answer says so.
    """

    def __init__(self, bucket, *endpoints, pairs=1):
        self.bucket, self.written, self.failures = bucket, [], []
        self._stopping = threading.Event()
        kinds = [(endpoint, keep) for endpoint in endpoints for keep in (True, False)] * pairs
        self._rounds = [0] * len(kinds)
        self._threads = [threading.Thread(target=self._run, args=(n, *kind)) for n, kind in enumerate(kinds)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def advance(self, rounds=5):
        """Waits until every client has written and read that many more keys."""
        goals = [done + rounds for done in self._rounds]
        try:
            eventually(lambda: all(map(int.__ge__, self._rounds, goals)), "every client has got on")
        except AssertionError as error:
            error.add_note(f"The last failures: {self.failures[-3:]}")
            raise

    def _run(self, number, endpoint, keep):
        connection = None

        def hang_up():
            nonlocal connection
            if connection:
                connection.close()
            connection = None

        def call(method, key, body=b""):
            nonlocal connection
            connection = connection or endpoint.connect()
            request = sign_v4(endpoint.request(method, f"/{self.bucket}/{key}", body=body))
            response = connection.exchange(request)
            assert response, "closed without an answer"
            assert response.status == 200, response
            if not keep or response.headers.get("connection") == "close":
                hang_up()
            return response.body

        for key in (f"load/{number}/{serial}" for serial in count()):
            if self._stopping.is_set():
                return hang_up()
            try:
                call("PUT", key, content(key))
                self.written.append(key)
                if call("GET", key) != content(key):
                    raise AssertionError("read back other bytes")
                self._rounds[number] += 1
            except Exception as error:
                self.failures.append(f"{endpoint.url} {key} (keep-alive: {keep}): {error!r}")
                hang_up()
                self._stopping.wait(0.01)
