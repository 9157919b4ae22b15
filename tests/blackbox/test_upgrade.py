"""Reloading the configuration and replacing the binary, neither of which may fail a request."""

import os
import shlex
import signal
import socket
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from harness import ALICE, BOB, binary, require, sign_v4
from harness.http2 import NO_ERROR, Http2
from harness.load import Load, content
from harness.origin import MIB, noise, table
from harness.running import (
    PATIENCE,
    admin,
    edit,
    eventually,
    is_closed,
    logged,
    metric,
    outcome_of,
    reload,
    usage,
)
from harness.tls import Authority, TlsSite, replace

parametrize = pytest.mark.parametrize
UPGRADED, NOT_UPGRADED = "upgraded", "cannot upgrade; this process goes on"
# More than the sockets' buffers hold, so that the gateway is still at work on it.
LONG = noise(MIB) * 24
RENAMED_BOB = BOB._replace(access_key="AKIABOBRENAMED000000")


class Installed(TlsSite):
    """A gateway run from the path `program`. `serving` is the process that should be accepting.

    The program is a script that notes its process and release, then becomes the binary under its own name.
    So every successor is known, and is ended with the `with` block.
    """

    def __init__(self, directory, authority, *, environment=None, **options):
        super().__init__(directory, authority, **options)
        self.program, self.runs, self.environment = directory / "bucketgate", directory / "runs", environment
        self.runs.touch()
        self.install("first")
        (self.root / self.example.name / "k").write_bytes(b"k")

    def install(self, release, before=""):
        note = f"echo $$ {release} >>{shlex.quote(str(self.runs))}"
        become = f'exec -a "$0" {shlex.quote(str(binary()))} "$@"'
        replace(self.program, "\n".join([f"#!{require('bash')}", note, before, become, ""]).encode())
        self.program.chmod(0o755)

    def releases(self):
        return {int(pid): release for pid, release in map(str.split, self.runs.read_text().splitlines())}

    def start(self):
        # The harness puts the binary after its wrapper, and the script has no use for it.
        wrapper = ["sh", "-c", 'shift; exec "$0" "$@"', self.program]
        super().start(wrapper=wrapper, env=os.environ | (self.environment or {}))
        self.serving = self.process.pid
        return self

    def upgrade(self):
        """Sends SIGUSR2, and returns whether a successor took over."""
        line = outcome_of(self, lambda: os.kill(self.serving, signal.SIGUSR2), UPGRADED, NOT_UPGRADED)
        if line["message"] == UPGRADED:
            self.serving = int(line["pid"])
        return line["message"] == UPGRADED

    def is_running(self, pid):
        """False for a zombie too, and for a stranger that has been given the number since."""
        with suppress(FileNotFoundError, ProcessLookupError):
            return bytes(self.config) in Path(f"/proc/{pid}/cmdline").read_bytes()
        return False

    def wait_for_exit(self, pid):
        eventually(lambda: not self.is_running(pid), f"process {pid} has exited")

    def kill(self):
        super().kill()
        for pid in filter(self.is_running, self.releases()):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
            self.wait_for_exit(pid)


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture
def site(tmp_path, authority):
    with Installed(tmp_path, authority) as running:
        yield running


def get(endpoint, key="k"):
    return sign_v4(endpoint.request("GET", f"/example-bucket/{key}"))


@contextmanager
def long_transfers(site):
    """An upload and a download at each port, which are under way before the block and finish after it."""
    (site.root / "example-bucket/long").write_bytes(LONG)
    with ExitStack() as stack:
        transfers = []
        for endpoint in site, site.tls:
            up, down = (stack.enter_context(endpoint.connect()) for _ in range(2))
            key = f"up-{endpoint.port}"
            request = endpoint.request("PUT", f"/example-bucket/{key}", {"expect": "100-continue"}, LONG)
            up.send(sign_v4(request, payload="UNSIGNED-PAYLOAD").head())
            assert up.receive().status == 100
            up.send(LONG[:MIB])
            down.send(get(endpoint, "long"))
            assert down.reader.peek(1)
            transfers.append((key, up, down))
        yield
        for key, up, down in transfers:
            up.send(LONG[MIB:])
            assert up.receive().status == 200
            whole = down.receive().body == LONG, (site.root / "example-bucket" / key).read_bytes() == LONG
            assert whole == (True, True)


def assert_faultless(site, load):
    assert load.failures == []
    directory = site.root / load.bucket
    assert [key for key in load.written if (directory / key).read_bytes() != content(key)] == []


def knows(site, account):
    return site.call("GET", "/", account=account).status == 200


# Reloads


def test_reloads_of_good_and_bad_files_under_load_fail_no_request(site):
    first = site.config.read_text()
    second = first.replace(BOB.access_key, RENAMED_BOB.access_key)
    steps = [
        (second, True, RENAMED_BOB),
        (first + "\nnot toml", False, RENAMED_BOB),
        (first + table("limits", requests=1000, idle="2m"), True, BOB),
        (second + table("buckets.lost", backend="absent"), False, BOB),
        (second.replace(site.host, f"127.0.0.2:{site.port}"), False, BOB),
        (second, True, RENAMED_BOB),
    ]
    with Load("example-bucket", site, site.tls) as load, long_transfers(site):
        load.advance()
        for text, good, bob in steps:
            site.config.write_text(text)
            assert reload(site) == good
            assert [each for each in (BOB, RENAMED_BOB) if knows(site, each)] == [bob]
            load.advance()
    assert_faultless(site, load)
    assert [metric(site, "reloads_total", result=result) for result in ("ok", "failed")] == [3, 3]


# Upgrades


def test_upgrades_under_load_fail_no_request_and_lose_no_usage(site):
    with Load("example-bucket", site, site.tls, pairs=2) as load:
        with long_transfers(site):
            load.advance()
            assert site.upgrade()
            load.advance()
            assert site.process.poll() is None
        assert site.process.wait(PATIENCE) == 0
        for _ in range(2):
            previous = site.serving
            assert site.upgrade()
            site.wait_for_exit(previous)
            load.advance()
    assert_faultless(site, load)
    assert admin(site, "/readyz").status == 200
    os.kill(site.serving, signal.SIGTERM)
    site.wait_for_exit(site.serving)
    assert usage(site, "PutObject")[0] == len(load.written) + 2


def test_the_successor_is_what_is_now_at_the_path_with_the_file_as_it_is_now(site):
    site.install("second")
    edit(site, BOB.access_key, RENAMED_BOB.access_key)
    assert site.upgrade() and site.releases()[site.serving] == "second"
    assert site.process.wait(PATIENCE) == 0
    response = site.tls.call("GET", "/", account=RENAMED_BOB)
    assert response.status == 200 and not knows(site, BOB)
    eventually(lambda: logged(site, request_id=response.headers["x-amz-request-id"]), "it logs there too")


def test_the_old_process_serves_while_its_successor_starts(site):
    gate = site.directory / "gate"
    site.install("slow", before=f"until [ -e {shlex.quote(str(gate))} ]; do sleep 0.05; done")
    os.kill(site.serving, signal.SIGUSR2)
    eventually(lambda: "slow" in site.releases().values(), "the successor has been run")
    assert site.example.may(ALICE, "GET /k") and site.secure.may(ALICE, "GET /k")
    assert outcome_of(site, gate.touch, UPGRADED, NOT_UPGRADED)["message"] == UPGRADED


def test_an_open_connection_is_answered_once_more_and_told_to_close(site):
    with site.connect() as plain, site.tls.connect() as secure, site.connect() as unused:
        for connection, endpoint in (plain, site), (secure, site.tls):
            assert connection.exchange(get(endpoint)).headers.get("connection") != "close"
        # Connections are accepted in order, so `unused` is now the old process's.
        assert knows(site, ALICE)
        assert site.upgrade() and knows(site, ALICE)
        for connection, endpoint in (plain, site), (secure, site.tls), (unused, site):
            assert site.process.poll() is None
            response = connection.exchange(get(endpoint))
            assert (response.body, response.headers["connection"]) == (b"k", "close")
            assert is_closed(connection)
    assert site.process.wait(PATIENCE) == 0


def test_the_successor_forgets_what_it_cached_before_the_old_process_wrote(tmp_path, authority):
    cached = table("buckets.example-bucket", cache=True) + table("cache", ttl="1h")
    with Installed(tmp_path, authority, tables=cached) as site, site.connect() as old:
        assert old.exchange(get(site)).body == b"k"
        assert site.upgrade()
        eventually(lambda: site.send(get(site)).headers.get("connection") != "close", "the successor accepts")
        assert site.send(get(site)).body == b"k"
        assert old.exchange(sign_v4(site.request("PUT", "/example-bucket/k", body=b"new"))).status == 200
        eventually(lambda: site.send(get(site)).body == b"new", "the write is seen")


def test_an_http2_connection_finishes_its_stream_and_gets_goaway(site):
    with Http2(site.tls) as client:
        upload = client.begin(sign_v4(site.tls.request("PUT", "/example-bucket/new", body=b"before, after")))
        client.write(upload, b"before, ", last=False)
        assert client.body(client.begin(get(site.tls))) == b"k"
        assert site.upgrade()
        # Sent before any GOAWAY has been read, as it would be by a client far away.
        late = client.begin(get(site.tls))
        client.write(upload, b"after", last=True)
        assert (client.body(late), client.body(upload)) == (b"k", b"")
        while client.goaway is None:
            assert client.receive(), "closed without GOAWAY"
        assert client.goaway == NO_ERROR
    assert site.process.wait(PATIENCE) == 0
    assert site.example.must(ALICE, "GET /new").body == b"before, after"


def test_the_old_process_leaves_when_its_last_connection_has_idled_out(tmp_path, authority):
    with Installed(tmp_path, authority, tables=table("limits", idle="1s")) as site, site.connect() as idle:
        assert idle.exchange(get(site)).status == 200
        assert site.upgrade() and is_closed(idle)
        assert site.process.wait(PATIENCE) == 0 and knows(site, ALICE)


def test_sigterm_drains_the_old_process_and_leaves_the_new_one(site):
    request = sign_v4(site.request("PUT", "/example-bucket/new", {"expect": "100-continue"}, b"data"))
    with site.connect() as idle, site.connect() as busy:
        assert idle.exchange(get(site)).status == 200
        busy.send(request.head())
        assert busy.receive().status == 100
        assert site.upgrade()
        site.process.terminate()
        assert is_closed(idle)
        busy.send(request.body)
        assert busy.receive().status == 200
    assert site.process.wait(PATIENCE) == 0
    assert site.secure.must(ALICE, "GET /new").body == site.example.must(ALICE, "GET /new").body == b"data"


def test_a_failed_upgrade_fails_no_request_and_the_next_can_succeed(site):
    good = site.config.read_text()
    faults = {
        "no program": site.program.unlink,
        "not executable": lambda: site.program.chmod(0o644),
        "fails": lambda: site.install("broken", before="exit 3"),
        "exits without serving": lambda: site.install("broken", before="exit 0"),
        "bad configuration": lambda: site.config.write_text(good + "\nnot toml"),
    }
    with Load("example-bucket", site, site.tls) as load:
        for name, fault in faults.items():
            load.advance(2)
            fault()
            assert not site.upgrade(), name
            site.install("second")
            site.config.write_text(good)
        with site.connect() as connection:
            assert connection.exchange(get(site)).headers.get("connection") != "close"
        assert list(filter(site.is_running, site.releases())) == [site.process.pid]
        assert site.upgrade() and site.process.wait(PATIENCE) == 0
        load.advance()
    assert_faultless(site, load)


def test_systemd_hears_from_each_process_once_it_serves(tmp_path_factory, authority):
    directory = tmp_path_factory.mktemp("notify")
    address, heard = str(directory / "socket"), []

    def hear_from(pid):
        since = len(heard)
        while not {"READY=1", f"MAINPID={pid}"} <= set(heard[since:]):
            heard.extend(manager.recv(4096).decode().splitlines())

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address)
        manager.settimeout(PATIENCE)
        with Installed(directory, authority, environment={"NOTIFY_SOCKET": address}) as site:
            hear_from(site.process.pid)
            assert site.upgrade()
            hear_from(site.serving)
            assert site.process.wait(PATIENCE) == 0
            manager.setblocking(False)
            with suppress(BlockingIOError):
                hear_from("nobody")
    # Either would make systemd stop the service that the successor now is.
    assert "STOPPING=1" not in heard
    assert [line for line in heard if line.startswith("MAINPID=")][-1] == f"MAINPID={site.serving}"
