"""The commands, their exit statuses and their signals."""

import os
import re
import signal
import socket
import stat
import subprocess
from urllib.parse import parse_qs, urlsplit

import pytest
from disks import snapshot
from harness import ALICE, BOB, assert_error, binary, keys, read, s3_error, sign_v4, wait_until

ALICES_KEY = {"BUCKETGATE_ACCESS_KEY": ALICE.access_key, "BUCKETGATE_SECRET_KEY": ALICE.secret_key}


def bucketgate(*arguments, env=None):
    return subprocess.run([binary(), *arguments], env=env or {}, capture_output=True, text=True, timeout=20)


@pytest.fixture
def idle(launch):
    """A gateway that has not been started, whose root holds `photos/cat.txt`."""
    gateway = launch(start=False)
    (gateway.root / "photos").mkdir()
    (gateway.root / "photos/cat.txt").write_bytes(b"cat")
    return gateway


def serve_directory(gateway, *flags, env=ALICES_KEY):
    """Starts `serve DIR`, and returns what it has printed once it answers."""
    output = gateway.directory / "stdout"
    with output.open("w") as stdout:
        gateway.start(["serve", gateway.root, "--listen", gateway.host, *flags], env=env, stdout=stdout)
    assert_error(gateway.call("GET", "/photos", account=None), 403, "AccessDenied")
    return wait_until(output.read_text, "the gateway has printed a command to try")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


# serve DIR


def test_each_directory_is_a_bucket_for_the_key_in_the_environment(idle):
    printed = serve_directory(idle)
    s3 = idle.client()
    s3.put_object(Bucket="photos", Key="dog.txt", Body=b"dog")
    assert [entry["Name"] for entry in s3.list_buckets()["Buckets"]] == ["photos"]
    assert (read(s3, "photos", "cat.txt"), (idle.root / "photos/dog.txt").read_bytes()) == (b"cat", b"dog")
    assert idle.url in printed and ALICE.secret_key not in printed
    assert_error(idle.call("GET", "/photos", account=BOB), 403, "InvalidAccessKeyId")


def test_a_generated_key_is_shown_once_kept_private_and_works_after_a_restart(idle):
    shown = re.search(r"AWS_ACCESS_KEY_ID=(\S+) AWS_SECRET_ACCESS_KEY=(\S+)", serve_directory(idle, env={}))
    account = ALICE._replace(access_key=shown[1], secret_key=shown[2])
    assert stat.S_IMODE((idle.root / ".bucketgate/credentials.json").stat().st_mode) == 0o600
    assert idle.call("GET", "/.bucketgate/credentials.json", account=account).status in (400, 404)
    assert idle.stop() == 0
    assert account.secret_key not in serve_directory(idle, env={}) + idle.log.read_text()
    assert keys(idle.client(account), "photos") == ["cat.txt"]


def test_each_generated_key_is_different(idle, tmp_path):
    secrets = set()
    for state in "one", "two":
        secrets |= {
            *re.findall(
                r"SECRET_ACCESS_KEY=(\S{32,})", serve_directory(idle, "--state", tmp_path / state, env={})
            )
        }
        idle.stop()
    assert len(secrets) == 2


def test_state_goes_where_the_flag_says(idle, tmp_path):
    serve_directory(idle, "--state", tmp_path / "state", env={})
    assert (tmp_path / "state/credentials.json").is_file() and os.listdir(idle.root) == ["photos"]


def test_read_only_serves_reads_and_refuses_every_write(idle, tmp_path):
    before = snapshot(idle.root)
    serve_directory(idle, "--read-only", "--state", tmp_path)
    assert read(idle.client(), "photos", "cat.txt") == b"cat"
    for request in [
        ("PUT", "/photos/new"),
        ("PUT", "/photos/new", {"x-amz-copy-source": "/photos/cat.txt"}),
        ("DELETE", "/photos/cat.txt"),
        ("POST", "/photos/new?uploads"),
        ("PUT", "/new-bucket"),
        ("DELETE", "/photos"),
    ]:
        assert_error(idle.call(*request), 403, "AccessDenied")
    with s3_error(403, "AccessDenied"):
        idle.client().delete_objects(Bucket="photos", Delete={"Objects": [{"Key": "cat.txt"}]})
    assert snapshot(idle.root) == before


@pytest.mark.parametrize("missing", ALICES_KEY)
def test_half_a_key_pair_is_refused_by_the_name_of_the_other_half(idle, missing):
    half = {name: value for name, value in ALICES_KEY.items() if name != missing}
    done = bucketgate("serve", idle.root, "--listen", idle.host, env=half)
    assert done.returncode in (1, 2) and missing in done.stderr


@pytest.mark.parametrize("name", ["absent", "photos/cat.txt"])
def test_serving_what_is_not_a_directory_fails_and_makes_nothing(idle, name):
    before = snapshot(idle.root)
    done = bucketgate("serve", idle.root / name, "--listen", idle.host)
    assert (done.returncode, done.stdout) == (1, "") and name in done.stderr
    assert snapshot(idle.root) == before


def test_a_port_in_use_fails_at_once_and_is_named(idle):
    with socket.create_server(("127.0.0.1", idle.port)):
        done = bucketgate("serve", "--config", idle.config)
    assert done.returncode == 1 and idle.host in done.stderr and "panicked" not in done.stderr


# Calls


@pytest.mark.parametrize(
    "call",
    ["", "frobnicate", "serve", "serve d --config f", "serve d --listen nowhere", "serve d --bogus", "check"]
    + ["presign", "presign b/k", "presign s3://bucket/k --expires soon"],
)
def test_a_wrong_call_exits_2_and_explains_on_standard_error(call):
    done = bucketgate(*call.split(), env=ALICES_KEY)
    assert (done.returncode, done.stdout) == (2, "") and done.stderr


@pytest.mark.parametrize(
    "call, word", [("--help", "presign"), ("serve --help", "--read-only"), ("--version", ".")]
)
def test_help_and_version_are_results(call, word):
    done = bucketgate(*call.split())
    assert done.returncode == 0 and word in done.stdout


# check


def test_check_accepts_a_sound_file_and_changes_nothing(idle):
    before = snapshot(idle.directory)
    assert bucketgate("check", "--config", idle.config).returncode == 0
    assert snapshot(idle.directory) == before


@pytest.mark.parametrize("command", ["check", "serve"])
@pytest.mark.parametrize(
    "right, wrong",
    [("admin_listen", "admin_lisen"), ("access_key", "acess_key"), ("durability", "durabilty")],
)
def test_an_unknown_key_is_named_with_its_line_and_the_nearest_known_key(idle, command, right, wrong):
    edit(idle.config, right, wrong)
    line = idle.config.read_text().partition(wrong)[0].count("\n") + 1
    done = bucketgate(command, "--config", idle.config)
    assert done.returncode == 1 and right in done.stderr and wrong in done.stderr
    assert re.search(rf"(line |:){line}\b", done.stderr), done.stderr


@pytest.mark.parametrize(
    "old, new, named",
    [
        ('/root"', '/absent"', "absent"),
        ('owner = "alice"', 'owner = "carol"', "carol"),
        ('"fast"', '"quick"', "quick"),
        ('"posix"', '"floppy"', "floppy"),
        ('listen = "127.0.0.1:', 'listen = "127.0.0.1:x', "127.0.0.1:x"),
        ('state = "state"', 'default_backend = "tape"', "tape"),
        ("[backends.disk]", '[buckets.assets]\nbackend = "tape"\n[backends.disk]', "tape"),
        (BOB.access_key, ALICE.access_key, ALICE.access_key),
        ('name = "bob"', 'name = "alice"', "alice"),
        (f'secret_key = "{BOB.secret_key}"', "", "secret_key"),
        (f'secret_key = "{BOB.secret_key}"', 'secret_key_env = "UNSET_SECRET"', "UNSET_SECRET"),
        (f'secret_key = "{BOB.secret_key}"', 'secret_key_file = "absent.secret"', "absent.secret"),
        (f'"{BOB.secret_key}"', f'"{BOB.secret_key}', "bucketgate.toml"),
    ],
)
def test_check_refuses_a_fault_by_name_without_showing_a_secret(idle, old, new, named):
    edit(idle.config, old, new)
    done = bucketgate("check", "--config", idle.config)
    assert (done.returncode, done.stdout) == (1, "") and named in done.stderr
    assert ALICE.secret_key not in done.stderr and BOB.secret_key not in done.stderr


@pytest.mark.parametrize("backend, owner", [("disk", "alice"), ("other", "bob")])
def test_check_refuses_a_bucket_entry_at_odds_with_the_stored_bucket(idle, tmp_path, backend, owner):
    name = idle.start().new_bucket(BOB)
    idle.stop()
    [stored] = (idle.directory / "state").rglob(f"buckets/{name}*")

    def check(backend, owner):
        other = f'[backends.other]\ntype = "posix"\nroot = "{tmp_path}"\n'
        entry = f'[buckets.{name}]\nbackend = "{backend}"\nowner = "{owner}"\n'
        idle.configure(settings={"default_backend": "disk"}, tables=other + entry)
        return bucketgate("check", "--config", idle.config)

    assert (done := check("disk", "bob")).returncode == 0, done
    assert (done := check(backend, owner)).returncode == 1 and f"buckets/{stored.name}" in done.stderr, done


def test_check_names_a_file_that_is_not_there(tmp_path):
    done = bucketgate("check", "--config", tmp_path / "absent.toml")
    assert done.returncode == 1 and "absent.toml" in done.stderr


def test_secrets_come_from_files_or_the_environment_and_paths_start_at_the_file(idle, tmp_path):
    (idle.directory / "alice.secret").write_text(f"{ALICE.secret_key}\n")
    accounts = {
        "alice": {"secret_key": None, "secret_key_file": "alice.secret"},
        "bob": {"secret_key": None, "secret_key_env": "BOB_SECRET"},
    }
    idle.configure(accounts=accounts, backend={"root": "root", "owner": None})
    idle.start(cwd=tmp_path, env={"BOB_SECRET": BOB.secret_key})
    assert keys(idle.client(), "photos") == ["cat.txt"]
    assert idle.client(BOB).list_buckets()["Buckets"] == []
    assert os.listdir(tmp_path) == []


# presign


def presign(gateway, *arguments, env=ALICES_KEY):
    """The request target of the URL that the command prints."""
    done = bucketgate("presign", *arguments, "--endpoint", gateway.url, env=env)
    assert done.returncode == 0 and done.stdout.startswith(f"{gateway.url}/"), done
    return done.stdout.strip().removeprefix(gateway.url)


@pytest.mark.parametrize("flags, mark", [([], "X-Amz-Signature="), (["--v2"], "AWSAccessKeyId=")])
@pytest.mark.parametrize("key", ["k", "d/a b+c%20&é?#"])
def test_a_presigned_url_does_its_one_method_on_its_one_key(gateway, s3, bucket, flags, mark, key):
    put = presign(gateway, f"s3://{bucket}/{key}", "--method", "PUT", *flags)
    get = presign(gateway, f"s3://{bucket}/{key}", *flags)
    assert mark in get and gateway.call("PUT", put, body=b"sent", account=None).status == 200
    assert gateway.call("GET", get, account=None).body == read(s3, bucket, key) == b"sent"
    assert_error(gateway.call("DELETE", get, account=None), 403, "SignatureDoesNotMatch")
    assert_error(gateway.call("GET", get.replace("?", "x?"), account=None), 403, "SignatureDoesNotMatch")


@pytest.mark.parametrize("flags", [[], ["--v2"]])
def test_a_presigned_url_expires(gateway, bucket, flags):
    target = presign(gateway, f"s3://{bucket}/k", "--expires", "1", *flags)
    wait_until(lambda: gateway.call("GET", target, account=None).status != 404, "the URL expires")
    assert_error(gateway.call("GET", target, account=None), 403, "AccessDenied")


def test_presign_signs_as_a_named_account_for_a_named_region(gateway):
    flags = "--config", gateway.config, "--as", "bob", "--region", "eu-west-1"
    query = parse_qs(urlsplit(presign(gateway, "s3://bucket/k", *flags)).query)
    assert re.fullmatch(rf"{BOB.access_key}/\d{{8}}/eu-west-1/s3/aws4_request", query["X-Amz-Credential"][0])


def test_presign_prints_no_url_that_could_not_work(gateway):
    for flags, env, named in [
        ([], {}, "BUCKETGATE_ACCESS_KEY"),
        (["--config", gateway.config, "--as", "carol"], {}, "carol"),
        (["--expires", "604801"], ALICES_KEY, "604800"),
    ]:
        done = bucketgate("presign", "s3://bucket/k", *flags, env=env)
        assert done.returncode in (1, 2) and done.stdout == "" and named in done.stderr


# Signals


def refuses_connections(gateway):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", gateway.port)) != 0


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_an_idle_connection_does_not_delay_the_exit(idle, stop):
    with idle.start().connect() as connection:
        assert connection.exchange(sign_v4(idle.request("GET", "/photos"))).status == 200
        idle.process.send_signal(stop)
        assert idle.process.wait(timeout=5) == 0


def test_sigterm_lets_an_upload_and_a_download_finish_then_exits_0(idle):
    body = os.urandom(32 << 20)
    (idle.root / "photos/large").write_bytes(body)
    with idle.start().connect() as upload, idle.connect() as download:
        put = sign_v4(idle.request("PUT", "/photos/late", {"expect": "100-continue"}, b"late"))
        upload.send(put.head())
        download.send(sign_v4(idle.request("GET", "/photos/large")))
        assert upload.receive().status == 100 and download.reader.peek(1)

        idle.process.terminate()
        wait_until(lambda: refuses_connections(idle), "the gateway takes no new connection")
        upload.send(put.body)
        assert upload.receive().status == 200 and download.receive().body == body
        assert idle.process.wait(timeout=5) == 0
    assert (idle.root / "photos/late").read_bytes() == b"late"


def test_sighup_takes_up_a_new_secret_and_keeps_connections(idle):
    rotated = ALICE._replace(secret_key="rotated/secret+for+tests")
    with idle.start().connect() as connection:
        assert connection.exchange(sign_v4(idle.request("GET", "/photos"))).status == 200
        edit(idle.config, ALICE.secret_key, rotated.secret_key)
        idle.process.send_signal(signal.SIGHUP)
        wait_until(lambda: idle.call("GET", "/photos", account=rotated).status == 200, "the new secret works")
        assert_error(
            connection.exchange(sign_v4(idle.request("GET", "/photos"))), 403, "SignatureDoesNotMatch"
        )


def test_sighup_takes_up_a_changed_backend(idle):
    idle.start().configure(backend={"read_only": True})
    idle.process.send_signal(signal.SIGHUP)
    wait_until(lambda: idle.call("PUT", "/photos/k").status == 403, "writes are refused")
    assert read(idle.client(), "photos", "cat.txt") == b"cat"


def test_sighup_with_a_broken_file_logs_the_fault_and_keeps_the_old_settings(idle):
    edit(idle.start().config, "durability", "durabilty")
    idle.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "durabilty" in idle.log.read_text(), "the fault is logged")
    assert keys(idle.client(), "photos") == ["cat.txt"]


def test_sighup_does_not_end_a_gateway_that_has_no_file(idle):
    serve_directory(idle)
    idle.process.send_signal(signal.SIGHUP)
    assert keys(idle.client(), "photos") == ["cat.txt"] and idle.stop() == 0
