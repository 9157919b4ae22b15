"""Secrets at rest: private to their owner, and out of every request's reach."""

import json
import re
import signal
import stat
from urllib.parse import quote

import pytest
from harness import ALICE, free_port, keys, wait_until
from harness.commands import run
from harness.multipart import Upload
from harness.origin import certificate

TOKEN_SECRET = "a secret of more than thirty-two characters"
SECRET_FILES = ["secret file", "account secret file", "TLS key"]
PLACES = ["state", "spool", "cache", *SECRET_FILES, "configuration"]


@pytest.fixture
def idle(launch):
    """A gateway that has not been started, with the bucket `share`."""
    gateway = launch(start=False)
    (gateway.root / "share/d").mkdir(parents=True)
    (gateway.root / "share/k").write_bytes(b"1")
    return gateway


def place(gateway, what, directory, mode=0o600):
    """Configures the gateway to keep one thing in `directory`, and returns its path."""
    path = directory / "kept"
    match what:
        case "state":
            gateway.configure(settings={"state": str(path)})
        case "spool":
            # The refusal must come before any use of the database, so none listens.
            state = f"postgres://bucketgate@127.0.0.1:{free_port()}/bucketgate"
            gateway.configure(settings={"state": state}, tables=f'[database]\nspool = "{path}"')
        case "cache":
            gateway.configure(tables=f'[cache]\ndir = "{path}"\n[buckets.share]\ncache = true')
        case "secret file":
            path.write_text(TOKEN_SECRET)
            gateway.configure(settings={"token_secret_file": str(path)})
        case "account secret file":
            path.write_text(ALICE.secret_key)
            gateway.configure(accounts={"alice": {"secret_key": None, "secret_key_file": str(path)}})
        case "TLS key":
            made = gateway.directory / "tls"
            if not made.exists():
                certificate(made, "DNS:localhost")
            path.write_bytes((made / "leaf.key").read_bytes())
            listen = f'listen = "127.0.0.1:{free_port()}"'
            gateway.configure(tables=f'[tls]\n{listen}\ncert = "{made}/leaf.pem"\nkey = "{path}"')
        case "configuration":
            gateway.config = path
            gateway.configure(settings={"state": str(gateway.directory / "state")})
    gateway.config.chmod(0o600)
    if path.is_file():
        path.chmod(mode)
    return path


def assert_refused(gateway, path, command="check"):
    done = run(command, "--config", gateway.config)
    assert done.returncode != 0 and path.name in done.stderr and "bucket" in without_names(done.stderr), done
    assert ALICE.secret_key not in done.stderr and TOKEN_SECRET not in done.stderr


def without_names(message):
    """Paths and the program's own name hold words that are no part of the reason."""
    return re.sub(r"\S*/\S*|bucketgate", "", message)


# Inside a bucket


@pytest.mark.parametrize("command", ["check", "serve"])
@pytest.mark.parametrize("what", PLACES)
def test_a_secret_inside_a_bucket_is_refused(idle, what, command):
    path = place(idle, what, idle.root / "share/d")
    assert_refused(idle, path, command)
    assert not path.is_dir() or not list(path.iterdir()), "something was kept there all the same"


@pytest.mark.parametrize("what", ["state", "cache"])
def test_a_directory_that_would_itself_be_a_bucket_is_refused(idle, what):
    assert_refused(idle, place(idle, what, idle.root))


@pytest.mark.parametrize("what", ["state", "secret file"])
@pytest.mark.parametrize("route", ["link into a bucket", "bucket that is a link", "dots", "linked root"])
def test_no_spelling_of_a_path_hides_that_it_is_inside_a_bucket(idle, tmp_path, what, route):
    directory = tmp_path
    if route == "link into a bucket":
        directory = tmp_path / "link"
        directory.symlink_to(idle.root / "share/d")
    elif route == "bucket that is a link":
        (idle.root / "linked").symlink_to(tmp_path)
    elif route == "dots":
        (idle.directory / "aside").mkdir()
        directory = idle.directory / "aside/../root/share"
    else:
        idle.root.symlink_to(idle.root.rename(tmp_path / "real"))
        directory = tmp_path / "real/share"
    assert_refused(idle, place(idle, what, directory))


def test_a_secret_in_the_source_of_a_configured_bucket_is_refused(idle):
    (idle.root / "odd name").mkdir()
    path = place(idle, "secret file", idle.root / "odd name")
    idle.config.write_text(f'{idle.config.read_text()}\n[buckets.odd]\nsource = "odd name"\n')
    assert_refused(idle, path)


def test_serving_a_directory_refuses_a_state_inside_a_bucket(idle):
    done = run("serve", idle.root, "--listen", idle.host, "--state", idle.root / "share/kept")
    assert done.returncode != 0 and "kept" in done.stderr
    assert not (idle.root / "share/kept/credentials.json").exists()


def test_a_reload_that_would_serve_a_secret_is_refused(idle):
    path = place(idle.start(), "account secret file", idle.root / "share")
    idle.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "the old configuration stays" in idle.log.read_text(), "the reload is refused")
    assert str(path) in idle.log.read_text() and idle.call("GET", "/share/k").body == b"1"


def test_a_reload_that_would_serve_the_state_is_refused(idle, tmp_path):
    state = {"state": str(tmp_path / "holder/state")}
    idle.configure(settings=state)
    idle.start().configure(settings=state, backend={"root": str(tmp_path)})
    idle.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "the old configuration stays" in idle.log.read_text(), "the reload is refused")
    assert (idle.call("GET", "/holder").status, idle.call("GET", "/share/k").status) == (404, 200)


@pytest.mark.parametrize(
    ("what", "where"),
    [(what, "root") for what in [*SECRET_FILES, "configuration"]]
    + [(what, "root/.bucketgate") for what in ["state", "cache", "secret file"]]
    + [("state", "root-beside")],
)
def test_a_place_that_no_request_reaches_is_accepted(idle, what, where):
    (idle.directory / where).mkdir(exist_ok=True)
    place(idle, what, idle.directory / where)
    done = run("check", "--config", idle.config)
    assert (done.returncode, done.stderr) == (0, "")
    assert [each["Name"] for each in idle.start().client().list_buckets()["Buckets"]] == ["share"]
    assert (idle.call("GET", "/kept").status, idle.call("GET", "/share/k").status) == (404, 200)


# Modes


@pytest.mark.parametrize("what", [*SECRET_FILES, "configuration"])
def test_a_secret_that_others_may_read_gets_a_warning(idle, what):
    path = place(idle, what, idle.directory, mode=0o644)
    done = run("check", "--config", idle.config)
    assert done.returncode == 0 and str(path) in done.stderr
    idle.start()
    wait_until(lambda: str(path) in idle.log.read_text(), "serve has warned")
    printed = done.stderr + idle.log.read_text()
    assert ALICE.secret_key not in printed and TOKEN_SECRET not in printed

    path.chmod(0o600)
    assert run("check", "--config", idle.config).stderr == ""


def test_a_configuration_without_secrets_may_be_read_by_anyone(idle):
    from_environment = {"secret_key": None, "secret_key_env": "SECRET"}
    idle.configure(accounts={"alice": from_environment, "bob": from_environment})
    idle.config.chmod(0o644)
    done = run("check", "--config", idle.config, env={"SECRET": ALICE.secret_key})
    assert (done.returncode, done.stderr) == (0, "")


# The state directory


@pytest.fixture
def used(idle):
    """A gateway with no umask whose state, in the root, has a bit of everything. Gives it and that state."""
    state, arn = idle.root / ".bucketgate", "arn:aws:sns:us-east-1:111111111111:events"
    # Nothing listens there, so the events stay in their queue.
    target = f'[targets.events]\ntype = "webhook"\nurl = "http://127.0.0.1:{free_port()}/"\narn = "{arn}"'
    target += f'\nsecret = "{TOKEN_SECRET}"'
    idle.configure(settings={"state": str(state)}, tables=target)
    s3 = idle.start(umask=0).client()
    for words in "account add carol", "key add carol":
        done = run(*words.split(), "--config", idle.config, umask=0)
        assert done.returncode == 0, done.stderr
    anything = {"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::share/*"}
    s3.put_bucket_policy(Bucket="share", Policy=json.dumps({"Statement": [anything]}))
    rules = {"TopicConfigurations": [{"TopicArn": arn, "Events": ["s3:ObjectCreated:*"]}]}
    s3.put_bucket_notification_configuration(Bucket="share", NotificationConfiguration=rules)
    Upload(s3, "share", "k").add(1, b"1").complete()
    idle.stop()
    return idle, state


def test_every_file_of_the_state_is_for_its_owner_alone(used):
    _, state = used
    # The lock is the backend's. It is empty, and gateways that run as other users of the group take it too.
    paths = [path for path in state.rglob("*") if path != state / "lock"]
    assert {"events", "usage"} <= {path.relative_to(state).parts[0] for path in paths if path.is_file()}
    modes = {path: stat.S_IMODE(path.stat().st_mode) for path in paths}
    wrong = {path: oct(mode) for path, mode in modes.items() if mode != (0o700 if path.is_dir() else 0o600)}
    assert wrong == {}
    assert not state.stat().st_mode & stat.S_IRWXO


def test_no_request_reaches_the_state(used):
    gateway, state = used
    (gateway.root / "share/link").symlink_to(state)
    (gateway.root / "share/relative").symlink_to("../.bucketgate")
    name = str(next(state.glob("keys/*.json")).relative_to(state))
    before = (state / name).read_bytes()
    s3 = gateway.start().client()
    assert [each["Name"] for each in s3.list_buckets()["Buckets"]] == ["share"]
    assert keys(s3, "share") == ["k"] and keys(s3, "share", Prefix="../") == []
    ways = [".bucketgate", "%2Ebucketgate", "./.bucketgate", "share/link", "share/relative"]
    ways += ["share/../.bucketgate", "share/%2E%2E/.bucketgate", "share%2F..%2F.bucketgate", f"share/{state}"]
    for way in ways:
        target = f"/{way}/{quote(name)}"
        assert gateway.call("GET", target).status in (400, 403, 404), target
        assert gateway.call("PUT", "/share/copy", {"x-amz-copy-source": target}).status in (400, 403, 404)
        # Some of these are legal keys, which are kept under escaped names.
        gateway.call("PUT", target, body=b"changed")
        gateway.call("DELETE", target)
        assert (state / name).read_bytes() == before, target
