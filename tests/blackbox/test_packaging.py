"""The Debian package works away from the checkout, and its dashboard and alerts fit the gateway's metrics."""

import gzip
import json
import os
import re
import signal
import stat
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from harness import ALICE, Connection, Request, binary, free_port, read, require, s3_error, wait_until

PACKAGING = Path(__file__).resolve().parents[2] / "packaging"
MONITORING = PACKAGING / "monitoring"
UNIT = "lib/systemd/system/bucketgate.service"
ADMIN = ALICE._replace(access_key="AKIAADMIN00000000000")
METRIC = r"\b(?:bucketgate|process)_\w+"
# Runs a command under a seccomp filter that gives system call 464 the error named by the first argument.
WITHOUT_GETXATTRAT = """
import ctypes, errno, os, struct, sys
LOAD, IF_EQUAL, RETURN, FAIL, ALLOW = 0x20, 0x15, 0x06, 0x50000, 0x7FFF0000
steps = [(LOAD, 0, 0, 0), (IF_EQUAL, 0, 1, 464), (RETURN, 0, 0, FAIL | getattr(errno, sys.argv[1]))]
steps += [(RETURN, 0, 0, ALLOW)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
prctl, NO_NEW_PRIVS, SECCOMP, FILTER = ctypes.CDLL(None).prctl, 38, 22, 2
assert prctl(NO_NEW_PRIVS, 1, 0, 0, 0) == 0
assert prctl(SECCOMP, FILTER, struct.pack("HP", len(steps), ctypes.addressof(code)), 0, 0) == 0
os.execv(sys.argv[2], sys.argv[2:])
"""


def run(program, *args, status=0, **options):
    """Gives standard output followed by standard error."""
    done = subprocess.run([require(program), *args], capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    """The unpacked package, with its control files in DEBIAN."""
    directory = tmp_path_factory.mktemp("package")
    environment = os.environ | {"BUCKETGATE_BIN": str(binary())}
    require("dpkg-shlibdeps")
    run(PACKAGING / "deb/build", "--output", directory, "--compress", "none", env=environment, umask=0o077)
    [archive] = directory.glob("bucketgate_*.deb")
    run("dpkg-deb", "--raw-extract", archive, directory / "tree")
    archive.unlink()
    yield directory / "tree"
    (directory / "tree/usr/bin/bucketgate").unlink()


@pytest.fixture
def installed(package, launch):
    """A gateway with the shipped configuration, moved to paths and ports of its own. It has no secret yet."""
    gateway = launch(start=False)
    text = (package / "etc/bucketgate/bucketgate.toml").read_text()
    for old, new in {
        "127.0.0.1:9000": gateway.host,
        "127.0.0.1:9001": f"127.0.0.1:{gateway.admin_port}",
        "/srv/bucketgate": gateway.root,
        "/var/lib/bucketgate": gateway.directory / "state",
    }.items():
        assert f'"{old}"' in text
        text = text.replace(f'"{old}"', f'"{new}"')
    gateway.config.write_text(text)
    return gateway


def start(package, gateway, wrapper=()):
    secret = gateway.directory / "admin.secret"
    secret.touch(0o600)
    secret.write_text(ADMIN.secret_key + "\n")
    # The harness puts its own binary after the wrapper, and this drops it.
    packaged = ["sh", "-c", 'shift; exec "$0" "$@"', package / "usr/bin/bucketgate"]
    gateway.start(wrapper=[*wrapper, *packaged], cwd="/", env={"PATH": os.defpath})
    return gateway.client(ADMIN)


def test_the_package_declares_its_libraries_and_holds_readable_files(package):
    control = (package / "DEBIAN/control").read_text()
    assert f"Version: {run(binary(), '--version').split()[-1]}-1\n" in control
    assert re.search(r"^Depends: .*libc6 \(>= ", control, re.M)
    assert (package / "DEBIAN/conffiles").read_text() == "/etc/bucketgate/bucketgate.toml\n"
    run("md5sum", "--check", "DEBIAN/md5sums", cwd=package)
    assert {stat.S_IMODE(path.stat().st_mode) for path in package.rglob("*")} == {0o644, 0o755}
    for name in (
        "bucketgate/policies/tls-only.json",
        "bucketgate/monitoring/alerts.yml",
        "bucketgate/monitoring/dashboard.json",
        "doc/bucketgate/copyright",
        "doc/bucketgate/docs/operations.md",
    ):
        assert (package / "usr/share" / name).is_file()


def test_the_shipped_configuration_has_no_secret_and_serves_privately_once_given_one(package, installed):
    check = package / "usr/bin/bucketgate", "check", "--config", installed.config
    assert "admin.secret" in run(*check, status=1)
    s3 = start(package, installed)
    assert run(*check) == f"{installed.config}: ok\n"

    s3.create_bucket(Bucket="photos")
    s3.put_object(Bucket="photos", Key="cat", Body=b"cat")
    assert read(s3, "photos", "cat") == (installed.root / "photos/cat").read_bytes() == b"cat"
    assert installed.call("GET", "/photos/cat", account=None).status == 403
    public = (package / "usr/share/bucketgate/policies/public-read.json").read_text()
    with s3_error(403, "AccessDenied"):
        s3.put_bucket_policy(Bucket="photos", Policy=public.replace("example-bucket", "photos"))
    assert installed.stop() == 0


def test_the_completions_and_the_man_page_know_the_commands(package):
    share = package / "usr/share"
    complete = (
        'source "$0"; COMP_WORDS=(bucketgate pres); COMP_CWORD=1; '
        '_bucketgate bucketgate pres bucketgate; echo "${COMPREPLY[@]}"'
    )
    assert run("bash", "-c", complete, share / "bash-completion/completions/bucketgate") == "presign\n"
    zsh = (share / "zsh/vendor-completions/_bucketgate").read_text()
    assert zsh.startswith("#compdef bucketgate") and "--admin-listen" in zsh
    fish = (share / "fish/vendor_completions.d/bucketgate.fish").read_text()
    assert "complete -c bucketgate" in fish and "admin-listen" in fish
    page = gzip.decompress((share / "man/man1/bucketgate.1.gz").read_bytes()).decode()
    assert re.search(r'^\.TH "?bucketgate"? "?1', page, re.M | re.I) and "presign" in page


def test_the_unit_verifies_and_is_hardened(package, tmp_path):
    unit = tmp_path / "bucketgate.service"
    unit.write_text((package / UNIT).read_text().replace("=/usr/bin/", f"={package}/usr/bin/"))
    # An unknown key is only a warning, and the machine's own units may draw others.
    assert unit.name not in run("systemd-analyze", "verify", "--man=no", unit)
    run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)


def test_the_unit_allows_every_system_call_that_serving_makes(package, installed):
    listing = run("systemd-analyze", "syscall-filter", "--no-pager")
    groups = dict(re.findall(r"^(@\S+)\n((?: .*\n)+)", listing, re.M))

    def expand(name):
        members = re.findall(r"^ +([@\w-]+)$", groups.get(name, ""), re.M)
        return set().union(*map(expand, members)) if members else {name}

    unit, allowed = (package / UNIT).read_text(), set()
    for deny, names in re.findall(r"^SystemCallFilter=(~?)(.*)", unit, re.M):
        calls = set().union(*map(expand, names.split()))
        allowed = allowed - calls if deny else allowed | calls
    # Either of these blocks openat2, whatever the filter says.
    assert not re.search(r"^(RestrictSUIDSGID|DynamicUser)=", unit, re.M)

    owner = f'[backends.files]\nfile_owner = {os.getuid()}\nfile_mode = "0660"'
    installed.config.write_text(installed.config.read_text().replace("[backends.files]", owner))
    trace = installed.directory / "trace"
    # With -D the gateway, and not strace, is the process that the harness holds.
    s3 = start(package, installed, [require("strace"), "-D", "-f", "-s0", "-o", trace])
    s3.create_bucket(Bucket="photos")
    s3.put_object(Bucket="photos", Key="a/cat", Body=bytes(1 << 20))
    s3.copy_object(Bucket="photos", Key="dog", CopySource="photos/a/cat")
    assert len(read(s3, "photos", "dog")) == 1 << 20
    s3.list_objects_v2(Bucket="photos")
    s3.delete_object(Bucket="photos", Key="a/cat")
    assert installed.stop() == 0
    wait_until(lambda: "exit_group(" in trace.read_text(), "the trace is whole", 30)

    made = set(re.findall(r"^\d+ +(\w+)\(", trace.read_text(), re.M))
    assert {"openat2", "fsetxattr", "fchown"} <= made
    # getxattrat, which an older strace knows only by number, is optional: the next test refuses it.
    assert made - allowed <= {"getxattrat", "syscall_0x1d0"}


@pytest.mark.parametrize("error", ["EPERM", "ENOSYS"])
def test_a_filter_that_does_not_know_getxattrat_changes_no_listing(launch, error):
    gateway = launch()
    s3, bucket = gateway.client(), gateway.new_bucket()
    etag = s3.put_object(Bucket=bucket, Key="cat", Body=b"cat")["ETag"]
    gateway.kill()
    gateway.start(wrapper=[sys.executable, "-c", WITHOUT_GETXATTRAT, error])
    assert [each["ETag"] for each in gateway.client().list_objects_v2(Bucket=bucket)["Contents"]] == [etag]


def postinst(package, directory, main_pid, *args):
    """Runs the script with its own /run and /var/lib, and a systemctl whose MainPID `main_pid` prints."""
    stubs = {
        "getent": "true",
        "dpkg-statoverride": "true",
        "systemctl": f'echo "$*" >>"$0.calls"; case "$*" in show*) {main_pid};; '
        f'kill*=main*=USR2*) kill -USR2 "$({main_pid})";; esac',
    }
    for name, script in stubs.items():
        (directory / name).write_text(f"#!/bin/sh\n{script}\n")
        (directory / name).chmod(0o755)
    booted = (
        "mount -t tmpfs none /run; mount -t tmpfs none /var/lib; "
        'mkdir -p /run/systemd/system /var/lib/bucketgate; exec "$0" configure "$@"'
    )
    environment = {"PATH": f"{directory}:{os.environ['PATH']}"}
    said = run("unshare", "--mount", "sh", "-ec", booted, package / "DEBIAN/postinst", *args, env=environment)
    calls = (directory / "systemctl.calls").read_text().splitlines()
    return said, {call.split()[0] for call in calls}


def test_installing_starts_nothing(package, tmp_path):
    said, verbs = postinst(package, tmp_path, "echo 0")
    assert "not started" in said and verbs == {"daemon-reload"}
    assert postinst(package, tmp_path, "echo 0", "0.0.1-1") == ("", {"daemon-reload", "show"})


def test_upgrading_the_package_hands_a_running_gateway_over(package, installed, tmp_path):
    start(package, installed).create_bucket(Bucket="photos")

    def successors():
        lines = installed.log.read_text().splitlines()
        return [json.loads(line)["pid"] for line in lines if '"upgraded"' in line]

    logged = rf"""sed -n '/"upgraded"/s/.*"pid":\([0-9]*\).*/\1/p' {installed.log}"""
    main_pid = f"{logged} | grep . || echo {installed.process.pid}"
    try:
        said, verbs = postinst(package, tmp_path, main_pid, "0.0.1-1")
        assert (said, verbs, len(successors())) == ("", {"daemon-reload", "show", "kill"}, 1)
        installed.kill()
        assert installed.call("HEAD", "/photos", account=ADMIN).status == 200
    finally:
        for pid in successors():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def dashboard_queries():
    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]


def test_each_alert_passes_a_test_of_its_own():
    run("promtool", "check", "rules", MONITORING / "alerts.yml")
    run("promtool", "test", "rules", MONITORING / "alerts_test.yml")
    alerts = re.findall(r"- alert: (\w+)", (MONITORING / "alerts.yml").read_text())
    assert set(alerts) == set(re.findall(r"- alertname: (\w+)", (MONITORING / "alerts_test.yml").read_text()))


def test_the_dashboards_queries_are_promql(tmp_path):
    queries = [query.replace("$__rate_interval", "5m") for query in dashboard_queries()]
    rules = [{"record": f"panel:{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert f"{len(queries)} rules found" in run("promtool", "check", "rules", tmp_path / "rules.yml")


def test_every_metric_and_label_that_is_watched_is_exported(launch, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    run("openssl", *request.split(), "-addext", "subjectAltName=DNS:localhost", "-out", cert, "-keyout", key)
    origin, arn = launch(), f"arn:aws:sns:us-east-1:{ALICE.id}:events"
    # The second gateway is a webhook that refuses each event, which is enough to have them counted.
    tables = f"""
        [tls]
        listen = "127.0.0.1:{free_port()}"
        cert = "{cert}"
        key = "{key}"
        [buckets.watched]
        cache = true
        [targets.hook]
        type = "webhook"
        url = "{origin.url}/hook"
        arn = "{arn}"
        secret = "{ALICE.secret_key}"
    """
    gateway = launch(start=False, tables=tables)
    (gateway.root / "watched").mkdir()
    s3 = gateway.start().client()
    topics = {"TopicConfigurations": [{"TopicArn": arn, "Events": ["s3:ObjectCreated:*"]}]}
    s3.put_bucket_notification_configuration(Bucket="watched", NotificationConfiguration=topics)
    s3.put_object(Bucket="watched", Key="cat", Body=b"cat")
    read(s3, "watched", "cat")

    queries = dashboard_queries()
    rules = re.findall(r"expr:(.*?)\n +(?:for|labels):", (MONITORING / "alerts.yml").read_text(), re.S)
    assert len(rules) > 10 and len(queries) > 10

    def missing():
        with Connection(gateway.admin_port) as connection:
            text = connection.exchange(Request("GET", "/metrics", {"host": "localhost"}, b"")).body.decode()
        series = re.findall(r"^(\w+)(\{.*\})? ", text, re.M)
        exported = {name: set(re.findall(r'(\w+)="', labels)) for name, labels in series}
        absent = set()
        for query in queries + rules:
            names = set(re.findall(METRIC, query))
            labels = set(re.findall(r'(\w+)(?:=~?|!=)"', query))
            labels.update(*(group.split(", ") for group in re.findall(r"\b(?:by|on) \((.*?)\)", query)))
            absent |= names - exported.keys()
            absent |= labels.difference({"job", "instance"}, *(exported.get(name, ()) for name in names))
        return absent

    # Some appear only once a background job has run. The assertion after the wait says which never did.
    with suppress(AssertionError):
        wait_until(lambda: not missing(), "every metric is exported", 30)
    assert missing() == set()
