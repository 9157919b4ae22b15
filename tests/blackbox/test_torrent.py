"""Torrent files, the tracker and the seed. Every client stays on loopback and finds no peer by itself."""

import hashlib
import json
import os
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import quote, urlsplit

import libtorrent
import pytest
from harness import ALICE, BOB, Connection, assert_error, free_port, require
from harness.access import Bucket, Site, allow, command, deny, public_access_block
from harness.fronting import AS_ORIGIN, UPSTREAM, in_front_of
from harness.running import eventually, is_closed, metric, usage

PIECE, BLOCK = 256 << 10, 16 << 10
DATA = os.urandom(9 * PIECE + 12345)
KEY = "films/a reel+ü.bin"
PATH = "/" + quote(KEY)
ON = "\n[torrent]\nenabled = true\n"
GREETING = b"\x13BitTorrent protocol" + bytes(8)
PEER_ID = b"-TEST00-000000000000"
UNTRACKED = {b"failure reason": b"This torrent is not tracked here."}
PAYER = "<RequestPaymentConfiguration><Payer>Requester</Payer></RequestPaymentConfiguration>"


class Torrent:
    """That of the object `KEY`, as an anonymous client gets it."""

    def __init__(self, box):
        self.box, self.response = box, box.must(None, f"GET {PATH}?torrent")
        self.file = libtorrent.bdecode(self.response.body)
        self.hash = hashlib.sha1(libtorrent.bencode(self.file[b"info"])).digest()

    def without(self, source):
        return libtorrent.bencode({name: value for name, value in self.file.items() if name != source})

    def announce(self, path=None, **changes):
        fields = {"info_hash": self.hash, "peer_id": PEER_ID, "port": "0"} | changes
        query = "&".join(f"{name}={quote(value)}" for name, value in fields.items() if value is not None)
        path = path or urlsplit(self.file[b"announce"].decode()).path
        answer = self.box.gateway.call("GET", f"{path}?{query}", account=None)
        assert answer.status == 200, answer
        return libtorrent.bdecode(answer.body)

    def ports(self, **changes):
        """Those of the peers that the tracker names, the seed's last."""
        peers = list(struct.iter_unpack(">4sH", self.announce(**changes)[b"peers"]))
        assert {address for address, _ in peers} == {bytes([127, 0, 0, 1])}
        return [port for _, port in peers]


class Peer(Connection):
    def greet(self, info_hash):
        self.send(GREETING + info_hash + PEER_ID)
        assert self.reader.read(68)[:48] == GREETING + info_hash
        assert [self.message(), self.message()] == [b"\x05\xff\xc0", b"\x01"]
        return self

    def message(self):
        return self.reader.read(int.from_bytes(self.reader.read(4)))

    def block(self, index, start=0, length=BLOCK):
        self.send(request(index, start, length))
        answer = self.message()
        assert answer[:9] == struct.pack(">BII", 7, index, start)
        return answer[9:]


def request(index, start=0, length=BLOCK):
    return struct.pack(">IBIII", 13, 6, index, start, length)


def publish(box):
    box.must(ALICE, f"PUT {PATH}", DATA, acl="public-read")
    return Torrent(box)


def piece_hashes(data):
    return b"".join(hashlib.sha1(data[at : at + PIECE]).digest() for at in range(0, len(data), PIECE))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("torrent"), tables=ON) as running:
        yield running


@pytest.fixture
def torrent(site):
    return publish(site.bucket())


def test_bittorrent_is_off_by_default(gateway, bucket):
    box = Bucket(gateway, bucket)
    box.must(ALICE, "PUT /k", "data", acl="public-read")
    assert_error(box.ask(None, "GET /k?torrent"), 501, "NotImplemented")
    assert box.ask(None, f"GET ^/.announce/{bucket}/k?port=1").status >= 400


def test_a_torrent_describes_its_object(site, torrent):
    info, headers = torrent.file[b"info"], torrent.response.headers
    assert (info[b"name"].decode(), info[b"length"]) == ("a reel+ü.bin", len(DATA))
    assert (info[b"piece length"], info[b"pieces"]) == (PIECE, piece_hashes(DATA))
    assert libtorrent.bencode(torrent.file) == torrent.response.body
    assert headers["content-type"] == "application/x-bittorrent"
    assert headers["content-disposition"].endswith(".bin.torrent")
    assert torrent.file[b"url-list"] == [f"{site.url}/{torrent.box.name}{PATH}".encode()]
    assert site.client().get_object_torrent(Bucket=torrent.box.name, Key=KEY)["Body"].read() == (
        torrent.response.body
    )


def test_aria2_downloads_through_the_tracker_with_web_seeding_off(torrent, tmp_path):
    (tmp_path / "file.torrent").write_bytes(torrent.without(b"url-list"))
    options = """--no-conf --no-netrc --interface=127.0.0.1 --disable-ipv6 --enable-dht=false
        --enable-dht6=false --bt-enable-lpd=false --enable-peer-exchange=false --seed-time=0"""
    words = [require("aria2c"), *options.split(), f"--listen-port={free_port()}", "file.torrent"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout
    assert (tmp_path / "a reel+ü.bin").read_bytes() == DATA


@pytest.mark.parametrize("source", ["web seed", "peer"])
def test_libtorrent_downloads(torrent, tmp_path, source):
    """It announces to a tracker on loopback only under /announce, so it is told the seed's port."""
    off = "dht", "lsd", "upnp", "natpmp", "outgoing_utp", "incoming_utp"
    settings = {
        "listen_interfaces": "127.0.0.1:0",
        "outgoing_interfaces": "127.0.0.1",
        "min_reconnect_time": 1,
    }
    # With no flags it has no plugins, and so no peer exchange.
    session = libtorrent.session(settings | {f"enable_{name}": False for name in off}, 0)
    wanted = libtorrent.load_torrent_buffer(torrent.without(b"url-list" if source == "peer" else b"announce"))
    wanted.save_path, wanted.trackers, wanted.flags = str(tmp_path), [], libtorrent.torrent_flags.disable_pex
    wanted.peers = [("127.0.0.1", torrent.ports()[-1])] if source == "peer" else []
    download = session.add_torrent(wanted)
    eventually(lambda: download.status().is_seeding, "libtorrent has every piece")
    saved = tmp_path / "a reel+ü.bin"
    eventually(lambda: saved.exists() and saved.read_bytes() == DATA, "libtorrent has saved the same bytes")


def test_only_what_anyone_may_read_has_a_torrent(site):
    box = site.bucket().fill("private", "open/k", "open/withheld")
    box.govern(allow("GetObject", "/open/*", to="*"), deny("GetObjectTorrent", "/open/withheld", to="*"))
    assert box.may(None, "GET /open/k?torrent")
    for who in None, BOB, ALICE:
        assert not box.may(who, "GET /private?torrent") and not box.may(who, "GET /open/withheld?torrent")
    assert_error(box.ask(ALICE, "GET /absent?torrent"), 404, "NoSuchKey")
    assert_error(box.ask(ALICE, "GET ?torrent"), 400, "RequestTorrentOfBucketError")


@pytest.mark.parametrize("size", [0, 5 << 30])
def test_an_empty_object_and_one_of_5_gib_have_no_torrent(site, size):
    box = site.bucket()
    box.govern(allow("GetObject", "/*", to="*"))
    with (site.root / box.name / "k").open("wb") as sparse:
        sparse.truncate(size)
    assert_error(box.ask(None, "GET /k?torrent"), 400, "InvalidRequest")


@pytest.mark.parametrize("cached", [False, True])
def test_an_object_at_another_s3_is_hashed_once_and_seeded(launch, cached):
    origin = launch(**AS_ORIGIN)
    origin.call("PUT", "/edge", account=UPSTREAM)
    assert origin.call("PUT", f"/edge{PATH}", body=DATA, account=UPSTREAM).status == 200
    cache = '[buckets.edge]\nbackend = "origin"\ncache = true\n'
    box = Bucket(launch(**in_front_of(origin.url, ON + (cache if cached else ""))), "edge")
    box.govern(allow("GetObject", "/*", to="*"))
    with ThreadPoolExecutor(6) as pool:
        torrents = list(pool.map(Torrent, [box] * 6))
    assert {each.file[b"info"][b"pieces"] for each in torrents} == {piece_hashes(DATA)}
    with Peer(torrents[0].ports()[-1]) as peer:
        assert peer.greet(torrents[0].hash).block(9, 0, 12345) == DATA[9 * PIECE :]
    origin.stop()
    ledger = json.loads(command("usage", "--format", "json", "--config", origin.config).stdout)
    fetched = sum(row["bytes_out"] for row in ledger if row["operation"] == "GetObject")
    assert len(DATA) <= fetched < 2 * len(DATA)


def test_the_tracker_introduces_peers_until_they_stop(torrent):
    [seed], first, second = torrent.ports(), free_port(), free_port()
    assert torrent.ports(port=str(first), ip="127.0.0.2") == [seed]
    assert torrent.ports(port=str(second)) == [first, seed]
    assert torrent.ports(numwant="1") == [seed]
    torrent.announce(port=str(first), event="stopped")
    assert torrent.ports(port=str(second)) == [seed]


def test_the_tracker_refuses_other_torrents_and_malformed_announces(torrent):
    name = torrent.box.fill("private").name
    assert torrent.announce(info_hash=bytes(20)) == UNTRACKED
    for path in f"{name}/private", f"{name}/absent", "absent-bucket/k":
        assert torrent.announce(f"/.announce/{path}") == UNTRACKED
    for wrong in [
        {"info_hash": None},
        {"info_hash": torrent.hash[:19]},
        {"info_hash": torrent.hash + b"x"},
        {"peer_id": None},
        {"port": None},
        {"port": "65536"},
        {"port": "-1"},
        {"path": f"/.announce/{name}"},
        {"path": f"/.announce/{name}/%FF"},
    ]:
        assert list(torrent.announce(**wrong)) == [b"failure reason"], wrong


def test_the_tracker_takes_no_request_for_a_key_of_its_name(site):
    name, target = site.bucket().name, "/.announce/k?x-id=Any"
    host = {"host": f"{name}.localhost:{site.port}"}
    assert site.call("PUT", target, host, b"stored").status == 200
    assert site.call("GET", target, host).body == b"stored"
    assert (site.root / name / ".announce/k").read_bytes() == b"stored"


def test_the_seed_hangs_up_on_a_malformed_peer(torrent):
    [port] = torrent.ports()
    for opening in b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", GREETING + bytes(20) + PEER_ID:
        with Peer(port) as peer:
            peer.send(opening)
            assert is_closed(peer)
    for message in [
        b"\xff\xff\xff\xff",
        b"\0\0\0\x01\x63",
        b"\0\0\0\x02\x06\0",
        request(10),
        request(2**32 - 1),
        request(0, 0, 0),
        request(0, 0, PIECE),
        request(0, PIECE - 1),
        request(0, 2**32 - 1),
        request(9, 0, 12346),
    ]:
        with Peer(port) as peer:
            peer.greet(torrent.hash).send(message)
            assert is_closed(peer), message
    with Peer(port) as peer:
        peer.greet(torrent.hash).send(bytes(4) + b"\0\0\0\x01\x02")
        assert peer.block(1, 5) == DATA[PIECE + 5 :][:BLOCK]


def test_the_seed_hangs_up_on_a_peer_that_takes_little_of_what_is_read_for_it(torrent):
    with Peer(torrent.ports()[-1]) as peer:
        peer.greet(torrent.hash)
        for turn in range(17):
            assert len(peer.block(turn % 2, 0, 1)) == 1
        peer.send(request(1, 0, 1))
        assert is_closed(peer)
    with Peer(torrent.ports()[-1]) as peer:
        peer.greet(torrent.hash)
        assert all(len(peer.block(turn % 2)) == BLOCK for turn in range(40))


WITHDRAWALS = {
    "deleted": lambda box: box.must(ALICE, f"DELETE {PATH}"),
    "replaced": lambda box: box.must(ALICE, f"PUT {PATH}", DATA[::-1], acl="public-read"),
    "made private": lambda box: box.must(ALICE, f"PUT {PATH}?acl", acl="private"),
    "denied": lambda box: box.govern(deny("GetObject", "/*", to="*")),
    "blocked": lambda box: box.must(ALICE, "PUT ?publicAccessBlock", public_access_block("IgnorePublicAcls")),
    "requester pays": lambda box: box.must(ALICE, "PUT ?requestPayment", PAYER),
}


@pytest.mark.parametrize("how", WITHDRAWALS)
def test_seeding_stops_when_the_object_is_withdrawn(torrent, how):
    [port] = torrent.ports()
    with Peer(port) as present, Peer(port) as late:
        assert present.greet(torrent.hash).block(0) == DATA[:BLOCK]
        WITHDRAWALS[how](torrent.box)
        present.send(request(1))
        late.send(GREETING + torrent.hash + PEER_ID)
        assert is_closed(present) and is_closed(late)
    assert torrent.announce() == UNTRACKED
    if how == "replaced":
        assert Torrent(torrent.box).file[b"info"][b"pieces"] == piece_hashes(DATA[::-1])
    else:
        assert torrent.box.ask(ALICE, f"GET {PATH}?torrent").status == (404 if how == "deleted" else 403)


def test_a_torrent_outlives_a_restart_and_seeded_bytes_are_in_the_ledger(tmp_path):
    port = free_port()
    with Site(tmp_path, tables=f'{ON}listen = "127.0.0.1:{port}"\n') as site:
        torrent = publish(site.example)
        site.restart()
        before = usage(site, "GetObjectTorrent")[2]
        assert torrent.ports() == [port]
        with Peer(port) as peer:
            peer.greet(torrent.hash)
            assert [peer.block(index) for index in range(3)] == [DATA[n * PIECE :][:BLOCK] for n in range(3)]
        eventually(lambda: metric(site, "torrent_peers") == 0, "the peer is gone")
        site.stop()
        assert usage(site, "GetObjectTorrent")[2] - before == 3 * BLOCK


def test_peers_are_limited_and_the_advertised_address_is_given_out(tmp_path):
    port, outside = free_port(), free_port()
    table = f'{ON}listen = "127.0.0.1:{port}"\nadvertise = "127.0.0.1:{outside}"\npeers = 1\n'
    with Site(tmp_path, tables=table) as site:
        torrent = publish(site.example)
        assert torrent.ports() == [outside]
        with Peer(port) as first:
            first.greet(torrent.hash)
            with Peer(port) as second:
                with suppress(ConnectionError):
                    second.send(GREETING + torrent.hash + PEER_ID)
                assert is_closed(second)
            assert first.block(0) == DATA[:BLOCK]
