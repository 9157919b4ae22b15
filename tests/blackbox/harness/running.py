"""What an operator does with a running gateway: reads its metrics and log, edits its file and signals it."""

import json
import re
import signal

from .checks import wait_until
from .gateway import Gateway
from .wire import Connection, Request

PATIENCE = 30
RELOADED, NOT_RELOADED = "reloaded the configuration", "cannot reload; the old configuration stays"


def eventually(condition, what):
    """`wait_until`, for what involves several processes on a busy machine."""
    return wait_until(condition, what, PATIENCE)


def admin(gateway, path):
    with Connection(gateway.admin_port) as connection:
        return connection.exchange(Request("GET", path, {"host": "localhost"}))


def metric(gateway, name, prefix="bucketgate_", **labels):
    """The sum of the samples that carry those labels."""
    page = admin(gateway, "/metrics").body.decode()
    wanted = [f'{label}="{value}"' for label, value in labels.items()]
    samples = re.findall(rf"^{prefix}{name}(\{{.*\}})? (\S+)$", page, re.M)
    return sum(float(value) for found, value in samples if all(pair in found for pair in wanted))


def logged(gateway, **fields):
    """The log's lines so far that have those fields."""
    lines = [json.loads(line) for line in gateway.log.read_text().split("\n")[:-1] if line.startswith("{")]
    return [line for line in lines if fields.items() <= line.items()]


def outcome_of(gateway, action, *messages):
    """Calls `action`, and returns the next line of the log that has one of the messages."""

    def lines():
        return [line for line in logged(gateway) if line.get("message") in messages]

    before = len(lines())
    action()
    return eventually(lambda: lines()[before:], f"one of {messages} is logged")[0]


def reload(gateway):
    """Sends SIGHUP, and returns whether the gateway took the file."""
    line = outcome_of(gateway, lambda: gateway.process.send_signal(signal.SIGHUP), RELOADED, NOT_RELOADED)
    return line["message"] == RELOADED


def edit(gateway, old, new):
    text = gateway.config.read_text()
    assert old in text, text
    gateway.config.write_text(text.replace(old, new))


def usage(site, operation):
    """The ledger's requests, bytes in and bytes out for one operation."""
    done = site.run("usage --format json")
    assert done.returncode == 0, done
    rows = [row for row in json.loads(done.stdout) if row["operation"] == operation]
    return tuple(sum(row[count] for row in rows) for count in ("requests", "bytes_in", "bytes_out"))


def is_closed(connection):
    """Waits for the peer to close, and is false if it sends anything first."""
    try:
        return connection.reader.read(1) == b""
    except ConnectionResetError:
        return True


class Endpoint:
    """Another port that leads to a gateway, with `Gateway`'s ways of calling it."""

    def __init__(self, port, scheme="http"):
        self.port, self.host = port, f"127.0.0.1:{port}"
        self.url = f"{scheme}://{self.host}"

    def connect(self):
        return Connection(self.port, PATIENCE)

    request, send, call = Gateway.request, Gateway.send, Gateway.call
    client, new_bucket = Gateway.client, Gateway.new_bucket
