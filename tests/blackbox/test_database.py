"""The catalog in PostgreSQL: connecting, migrations, sealing, outages, backups, the lease and the cache."""

import base64
import json
import re
import stat
from urllib.parse import quote

import pytest
from harness import ALICE, BOB, keys
from harness.access import TEMPLATES, allow, document, tagging
from harness.fleet import Fleet, issue_key, knows, must_run, session_of
from harness.gateway import reserve
from harness.origin import MIB, table
from harness.postgres import OTHER_ADDRESS, PASSWORD, Postgres, Relay
from harness.running import admin, edit, eventually, metric, reload, usage
from harness.tls import LOOPBACK, Authority, replace

parametrize = pytest.mark.parametrize
FOR_BOB = allow("GetObject", to="bob")
READ_ONLY = "--policy", TEMPLATES / "read-only.json"
SEALING_KEY = "a sealing key, of more than 32 characters"


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="module")
def shared_server(authority):
    with Postgres(authority.issue(LOOPBACK)) as running:
        yield running


@pytest.fixture
def server(shared_server):
    """Running, whatever an earlier test did to it."""
    shared_server.start()
    return shared_server


@pytest.fixture
def database(server):
    return server.database()


@pytest.fixture
def fleet(tmp_path, database):
    """No gateways yet. The bucket holds `k`."""
    with Fleet(tmp_path, database.url()) as made:
        (made.root / "example-bucket/k").write_bytes(b"k")
        yield made


def assert_no_password(text):
    assert PASSWORD not in text and quote(PASSWORD, safe="") not in text


def refusal_to_start(site):
    done = site.run("serve")
    assert done.returncode == 1 and done.stderr, done
    assert_no_password(done.stdout + done.stderr)
    return done.stderr.lower()


def bob_may_read(site):
    return site.example.may(BOB, "GET /k")


def change(site, *statements):
    return site.example.ask(ALICE, "PUT ?policy", document(*statements))


# Connecting


def encrypted(database):
    """Whether each session of the gateways uses TLS."""
    sessions = "pg_stat_ssl JOIN pg_stat_activity USING (pid)"
    mine = "datname = current_database() AND usename = 'gate'"
    return set(database.query(f"SELECT ssl FROM {sessions} WHERE {mine}"))


@parametrize(
    "mode, expected",
    [(None, "f"), ("disable", "f"), ("require", "t"), ("verify-ca", "t"), ("verify-full", "t")],
)
def test_sslmode_decides_whether_tls_is_used(fleet, database, authority, mode, expected):
    parameters = {"sslmode": mode, "sslrootcert": authority.cert} if mode else {}
    site = fleet.add(state=database.url(**parameters))
    site.example.govern(FOR_BOB)
    assert encrypted(database) == {expected}


@parametrize("mode", ["require", "verify-ca", "verify-full"])
def test_every_mode_with_tls_verifies_the_server_and_never_falls_back(
    fleet, server, database, authority, tmp_path, mode
):
    with Relay(server) as without_tls:
        for options, cause in [
            ({"sslrootcert": Authority(tmp_path).cert}, "certificate"),
            ({}, "certificate"),
            ({"sslrootcert": authority.cert, "host": OTHER_ADDRESS}, "certificate"),
            ({"sslrootcert": authority.cert, "port": without_tls.port}, "tls"),
            ({"sslrootcert": tmp_path / "absent.pem"}, "absent.pem"),
        ]:
            site = fleet.add(state=database.url(sslmode=mode, **options), start=False)
            assert cause in refusal_to_start(site), options
    assert "bucketgate_" not in database.dump()


def test_a_unix_socket_needs_no_tls(fleet, server, database):
    fleet.add(state=database.url(host=server.directory)).example.govern(FOR_BOB)
    assert bob_may_read(fleet.add())


def test_the_url_may_come_from_a_file_or_the_environment(fleet, database, tmp_path):
    fleet.add().example.govern(FOR_BOB)
    replace(tmp_path / "url", f"{database.url()}\n".encode())
    assert bob_may_read(fleet.add(state=None, state_file=str(tmp_path / "url")))
    site = fleet.add(state=None, state_env="CATALOG", start=False)
    assert bob_may_read(site.start(env={"CATALOG": database.url()}))


def test_a_url_that_does_not_work_stops_the_start_and_keeps_its_password(fleet, database):
    for url in [
        database.url(password=f"not {PASSWORD}"),
        database.url() + "_absent",
        database.url(sslmode="perhaps"),
        database.url(port="port"),
    ]:
        refusal_to_start(fleet.add(state=url, start=False))


def test_a_gateway_cannot_start_while_the_database_is_away(fleet, server):
    site = fleet.add()
    assert site.stop() == 0
    server.stop()
    refusal_to_start(site)


# Tables


def test_the_state_is_in_the_database_and_outlives_restarts_and_reloads(fleet, database):
    site = fleet.add()
    site.example.govern(FOR_BOB)
    bobs, key = site.new_bucket(BOB), issue_key(site, "user add alice/app", *READ_ONLY)
    session, migrations = session_of(site, key), database.query("TABLE bucketgate_migrations")
    site.restart()
    assert reload(site)
    for each in site, fleet.add():
        assert bob_may_read(each) and each.example.may(key, "GET /k") and each.example.may(session, "GET /k")
        assert each.call("GET", "/", account=BOB).texts("Name") == [bobs]
        assert list(each.directory.rglob("*.json")) == []
    tables = database.query("SELECT tablename FROM pg_tables WHERE tableowner = 'gate'")
    assert all(name.startswith("bucketgate_") for name in tables)
    assert database.query("TABLE bucketgate_migrations") == migrations != []


def test_gateways_that_start_together_on_an_empty_database_agree(fleet):
    sites = fleet.add_together(4)
    for session in [session_of(site, ALICE) for site in sites]:
        eventually(lambda key=session: all(knows(site, key) for site in sites), "all accept the session")


def test_a_database_from_a_later_release_is_refused_and_left_alone(fleet, database):
    site = fleet.add()
    assert site.stop() == 0
    last = "(SELECT max(version) FROM bucketgate_migrations)"
    database.query(f"UPDATE bucketgate_migrations SET version = version + 1000 WHERE version = {last}")
    before = database.query("TABLE bucketgate_migrations")
    assert "later release" in refusal_to_start(site)
    assert site.run("account add dora").returncode == 1
    assert database.query("TABLE bucketgate_migrations") == before


def test_a_dump_holds_no_secret(fleet, database):
    site = fleet.add(table("database", sealing_key=SEALING_KEY))
    made = [issue_key(site, words) for words in ("account add dora", "user add alice/app", "key add dora")]
    session_of(site, ALICE)
    dump = database.dump()
    assert "bucketgate_" in dump
    for secret in SEALING_KEY, ALICE.secret_key, *(key.secret_key for key in made):
        spellings = secret, secret.encode().hex(), base64.b64encode(secret.encode()).decode()[:-4]
        assert [spelling for spelling in spellings if spelling in dump] == []


def test_the_first_accounts_secret_seals_unless_a_key_is_given(fleet):
    site = fleet.add()
    key = issue_key(site, "account add dora")
    stranger = fleet.add(table("database", sealing_key=SEALING_KEY), start=False)
    assert "sealing" in refusal_to_start(stranger)
    assert stranger.run("account add erin").returncode == 1
    assert site.stop() == 0
    edit(site, ALICE.secret_key, "another/secret")
    assert "sealing" in refusal_to_start(site)
    edit(site, "another/secret", ALICE.secret_key)
    assert knows(site.start(), key)


def test_with_a_sealing_key_the_first_accounts_secret_may_change(fleet, tmp_path):
    key = issue_key(fleet.add(table("database", sealing_key=SEALING_KEY)), "account add dora")
    replace(tmp_path / "sealing.key", f"{SEALING_KEY}\n".encode())
    site = fleet.add(table("database", sealing_key_file=str(tmp_path / "sealing.key")), start=False)
    edit(site, ALICE.secret_key, "another/secret")
    assert knows(site.start(), key)


# How changes travel


def test_a_change_is_pushed_without_polling_even_after_the_database_restarts(fleet, server):
    writer, reader = fleet.add_together(2, table("database", poll="5m"))
    writer.example.govern(FOR_BOB)
    eventually(lambda: bob_may_read(reader), "the change arrives")
    server.stop()
    server.start()
    eventually(lambda: writer.example.ask(ALICE, "DELETE ?policy").status == 204, "changes are taken again")
    eventually(lambda: not bob_may_read(reader), "the change arrives")


def test_a_change_is_found_by_polling_when_notifications_are_lost(fleet, server, database):
    with Relay(server) as deaf:
        writer, reader = fleet.add(), fleet.add(state=database.url(port=deaf.port))
        assert not bob_may_read(reader)
        writer.example.govern(FOR_BOB)
        eventually(lambda: bob_may_read(reader), "the change is found")


# Outages


@parametrize("crash", [False, True], ids=["shutdown", "crash"])
def test_in_an_outage_requests_go_on_changes_are_refused_and_usage_is_kept(fleet, server, crash):
    site = fleet.add()
    site.example.govern(FOR_BOB)
    key = issue_key(site, "user add alice/app", *READ_ONLY)
    site.example.fill("before")
    server.stop(crash)

    assert bob_may_read(site) and site.example.may(key, "GET /k") and not site.example.may(BOB, "GET")
    site.example.fill("during")
    assert change(site, allow(to="bob")).status == 503 and not site.example.may(BOB, "GET")
    assert site.example.ask(ALICE, "PUT ?tagging", tagging([("a", "b")])).status == 503
    refused = site.run("key add alice/app")
    assert (refused.returncode, refused.stdout) == (1, ""), refused
    eventually(lambda: metric(site, "catalog_age_seconds") >= 1.5, "the snapshot ages")
    assert admin(site, "/readyz").status == 200

    server.start()
    eventually(lambda: change(site, allow(to="bob")).status < 300, "changes are taken again")
    assert site.example.may(BOB, "GET")
    site.example.fill("after")
    eventually(lambda: usage(site, "PutObject")[0] >= 3, "the usage is written")
    assert site.stop() == 0 and usage(site, "PutObject")[:2] == (3, len("beforeduringafter"))
    assert_no_password(site.log.read_text() + refused.stderr)


@parametrize("silent", [False, True], ids=["refusing", "silent"])
def test_past_max_stale_a_gateway_serves_nothing_until_it_has_caught_up(fleet, server, database, silent):
    with Relay(server) as network:
        site = fleet.add(
            table("database", max_stale="2s", poll="100ms"), state=database.url(port=network.port)
        )
        other = fleet.add()
        other.example.govern(FOR_BOB)
        eventually(lambda: site.example.ask(BOB, "GET /k").status == 200, "the change arrives")
        if silent:
            network.flowing.clear()
        else:
            server.stop()
        eventually(lambda: metric(site, "catalog_age_seconds") > 2.5, "the snapshot is too old")
        assert [site.example.ask(who, "GET /k").status for who in (ALICE, BOB)] == [503, 503]
        assert (admin(site, "/readyz").status, admin(site, "/healthz").status) == (503, 200)
        assert bob_may_read(other)

        server.start()
        eventually(lambda: other.example.ask(ALICE, "DELETE ?policy").status == 204, "changes are taken")
        network.flowing.set()
        eventually(lambda: site.example.ask(BOB, "GET /k").status == 403, "it has caught up")
        eventually(lambda: admin(site, "/readyz").status == 200, "it is ready")


def test_events_wait_in_the_spool(fleet):
    arn = f"arn:aws:sns:us-east-1:{ALICE.id}:events"
    with reserve() as down:
        target = table(
            "targets.hook",
            type="webhook",
            url=f"http://127.0.0.1:{down.getsockname()[1]}/",
            arn=arn,
            secret=SEALING_KEY,
        )
        site = fleet.add(table("database", spool="waiting") + target)
        rules = {"TopicConfigurations": [{"TopicArn": arn, "Events": ["s3:ObjectCreated:*"]}]}
        site.client().put_bucket_notification_configuration(
            Bucket="example-bucket", NotificationConfiguration=rules
        )
        site.example.fill("announced")
        assert site.stop() == 0
    files = [path for path in (site.directory / "waiting").rglob("*") if path.is_file()]
    assert any(b"announced" in path.read_bytes() for path in files)


# Export and import


def populate(site):
    """Gives a running gateway one of each kind of state, and stops it. Returns the keys that it made."""
    site.example.govern(FOR_BOB)
    site.example.must(ALICE, "PUT ?tagging", tagging([("team", "café")]))
    site.new_bucket(BOB)
    site.example.fill("a", "bc")
    user = issue_key(site, "user add alice/app", *READ_ONLY)
    made = [user, issue_key(site, "account add dora"), session_of(site, user)]
    assert site.stop() == 0
    return made


def state_of(site):
    """What the commands show of it."""
    commands = "account list", "user list", "key list", "usage --hourly --format csv"
    return [must_run(site, words) for words in commands]


@pytest.fixture
def on(fleet, server):
    """Makes a gateway, not yet started, with an empty state of its own in `files` or in `postgres`."""
    return lambda kind: fleet.add(state="state" if kind == "files" else server.database().url(), start=False)


@parametrize("source", ["files", "postgres"])
@parametrize("target", ["files", "postgres"])
def test_the_whole_state_moves_by_export_and_import(on, tmp_path, source, target):
    old, new, backup = on(source).start(), on(target), tmp_path / "backup"
    made = populate(old)
    must_run(old, "state export", backup)
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    must_run(new, "state import", backup)
    assert state_of(new) == state_of(old) and usage(new, "PutObject")[:2] == (2, 3)
    new.start()
    assert all(knows(new, key) for key in made) and new.example.may(made[0], "GET /k") and bob_may_read(new)
    assert new.example.must(ALICE, "GET ?tagging").text("Value") == "café"
    assert len(new.call("GET", "/", account=BOB).texts("Name")) == 1
    new.example.fill("d")
    assert new.stop() == 0 and usage(new, "PutObject")[:2] == (3, 4)


def test_an_export_is_json_lines_and_overwrites_nothing(on, tmp_path):
    site, backup = on("postgres").start(), tmp_path / "backup"
    populate(site)
    printed = must_run(site, "state export", "-")
    lines = [json.loads(line) for line in printed.splitlines()]
    assert "version" in lines[0] and len(lines) > 5
    assert_no_password(printed)
    backup.write_text(printed)
    assert site.run("state export", backup).returncode == 1 and backup.read_text() == printed
    must_run(on("files"), "state import", backup)


@parametrize("kind", ["files", "postgres"])
def test_import_replaces_a_state_only_when_told_to_and_then_wholly(on, tmp_path, kind):
    site, backup = on(kind).start(), tmp_path / "backup"
    kept = populate(site)[0]
    must_run(site, "state export", backup)
    saved = state_of(site)
    site.start().example.must(ALICE, "DELETE ?policy")
    later = issue_key(site, "account add erin")
    must_run(site, "key remove", kept.access_key)
    assert site.stop() == 0

    changed, refused = state_of(site), site.run("state import", backup)
    assert refused.returncode == 1 and "--replace" in refused.stderr and state_of(site) == changed
    site.start()
    must_run(site, "state import --replace", backup)
    assert state_of(site) == saved
    eventually(lambda: knows(site, kept), "the running gateway has the restored state")
    assert bob_may_read(site) and not knows(site, later)


@parametrize("kind", ["files", "postgres"])
def test_a_damaged_or_cut_off_file_changes_nothing(on, tmp_path, kind):
    source, target, backup = on("files").start(), on(kind), tmp_path / "backup"
    secret = populate(source)[0].secret_key
    lines = must_run(source, "state export", "-").splitlines(keepends=True)
    issue_key(target, "account add erin")
    before, last = state_of(target), len(lines)
    later = json.dumps(json.loads(lines[0]) | {"version": 1000}) + "\n"
    # The file, and the lines that a complaint may name.
    for damaged, places in [
        ([], None),
        (lines[1:], [1]),
        ([later, *lines[1:]], [1]),
        ([*lines[:2], "not json\n", *lines[3:]], [3]),
        ([*lines[:2], '{"unknown": true}\n', *lines[3:]], [3]),
        ([*lines[:-2], lines[-2][:20]], [last - 1]),
        (lines[:-1], [last - 1, last]),
        ([*lines[:2], *lines[3:]], None),
        (lines + lines, [last + 1]),
    ]:
        backup.write_text("".join(damaged))
        done = target.run("state import --replace", backup)
        assert done.returncode == 1 and "backup" in done.stderr and secret not in done.stderr, (damaged, done)
        named = {int(number) for number in re.findall(r"(?:line |backup:)(\d+)", done.stderr)}
        assert places is None or named & set(places), (places, done)
    assert state_of(target) == before


# The lease

FAST_LIFECYCLE = table("lifecycle", day="1s", interval="1s")


def the_leader(sites):
    def found():
        leaders = [site for site in sites if metric(site, "leader") == 1]
        assert len(leaders) <= 1
        return leaders

    return eventually(found, "a gateway holds the lease")[0]


def expire(site, key):
    """Stores a key that is due, and waits until some gateway has swept it away."""
    s3 = site.client()
    rule = {"Status": "Enabled", "Filter": {"Prefix": "old"}, "Expiration": {"Date": "2020-01-01T00:00:00Z"}}
    s3.put_bucket_lifecycle_configuration(Bucket="example-bucket", LifecycleConfiguration={"Rules": [rule]})
    site.example.fill(key)
    eventually(lambda: keys(s3, "example-bucket") == ["k"], "the key is swept away")


def test_only_the_holder_of_the_lease_sweeps_and_another_takes_over_when_it_is_killed(fleet):
    sites = fleet.add_together(3, FAST_LIFECYCLE)
    first = the_leader(sites)
    others = [site for site in sites if site is not first]
    expire(others[0], "old-1")
    eventually(lambda: metric(first, "lifecycle_actions_total") == 1, "the leader has counted it")
    assert [metric(site, "lifecycle_actions_total") for site in others] == [0, 0]
    first.kill()
    expire(others[0], "old-2")
    second = the_leader(others)
    eventually(lambda: metric(second, "lifecycle_actions_total") == 1, "the new leader has counted it")
    assert the_leader([first.start(), *others]) is second


def test_the_lease_is_released_on_sigterm(fleet, database):
    first = the_leader([fleet.add()])
    assert first.stop() == 0
    assert database.query("TABLE bucketgate_leases") == []
    the_leader([fleet.add()])


# The cache

CACHED = table("buckets.example-bucket", cache=True) + table("cache", ttl="1h", negative_ttl="1h")


def cache(site, key, data):
    """Reads until the answer is a hit. An invalidation on its way may undo the first fill."""

    def is_hit():
        response = site.example.ask(ALICE, f"GET /{key}")
        return response.headers["cache-status"] == "bucketgate; hit" and shown(response) == data

    eventually(is_hit, f"{key} is cached")


def shown(response):
    return None if response.status == 404 else response.body


def wait_to_see(site, key, data):
    eventually(lambda: shown(site.example.ask(ALICE, f"GET /{key}")) == data, f"{key} is seen to change")


@parametrize("notified", [True, False], ids=["pushed", "polled"])
def test_a_write_at_one_gateway_drops_the_copy_at_another(fleet, server, database, notified):
    with Relay(server) as deaf:
        writer, reader = (
            fleet.add(CACHED),
            fleet.add(CACHED, state=database.url(port=None if notified else deaf.port)),
        )
        cache(reader, "k", b"k")
        for call, data in ("PUT /k", b"new"), ("DELETE /k", None), ("PUT /k", b"again"):
            writer.example.must(ALICE, call, data or b"")
            wait_to_see(reader, "k", data)


def test_a_purge_reaches_every_gateway_and_drops_nothing_else(fleet):
    sites, directory = fleet.add_together(2, CACHED), fleet.root / "example-bucket"
    names = ["a", "ab", "img-1", "img-2"]
    for name in names:
        (directory / name).write_bytes(b"old")
        for site in sites:
            cache(site, name, b"old")
        replace(directory / name, b"newer")
    must_run(sites[0], "cache purge s3://example-bucket/a")
    must_run(sites[1], "cache purge s3://example-bucket/img- --prefix")
    for site in sites:
        for name in "a", "img-1", "img-2":
            wait_to_see(site, name, b"newer")
        assert site.example.must(ALICE, "GET /ab").body == b"old"


def test_a_write_during_an_outage_drops_the_other_copies_after_it(fleet, server):
    writer, reader = fleet.add_together(2, CACHED)
    cache(reader, "k", b"k")
    server.stop()
    writer.example.must(ALICE, "PUT /k", "new")
    server.start()
    wait_to_see(reader, "k", b"new")


def test_a_gateway_that_was_down_asks_again_about_what_its_disk_holds(fleet):
    writer, reader = fleet.add_together(2, CACHED + 'dir = "cache"\ndisk = "64MiB"\n')
    for name in "gone", "kept":
        (fleet.root / "example-bucket" / name).write_bytes(bytes(MIB))
        cache(reader, name, bytes(MIB))
    reader.stop()
    writer.example.must(ALICE, "DELETE /gone")
    # It sends what it has gathered before it exits.
    writer.stop()
    reader.start()
    assert reader.example.ask(ALICE, "GET /gone").status == 404
    assert reader.example.must(ALICE, "GET /kept").body == bytes(MIB)
    assert metric(reader, "cache_bytes_total", source="origin") == 0
