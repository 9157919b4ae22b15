"""Users, roles, temporary credentials, and the commands that manage identities while the gateway runs."""

import re
import time

import boto3
import pytest
from botocore.config import Config
from harness import ALICE, BOB, assert_error, s3_error
from harness.access import CAROL, TEMPLATES, Key, Site, allow, deny, document, iam, user

parametrize = pytest.mark.parametrize

USERS = {
    "alice/reports": TEMPLATES / "read-only.json",
    "alice/idle": [],
    "bob/idle": [],
    "bob/agent": [allow("sts:AssumeRole", "*")],
}
ROLES = {
    "alice/editor": {"policies": ["edit.json"], "trusted": ["bob", "alice/reports"], "max_session": "2h"},
    "alice/vendor": {"policies": [], "trust_policy": "trust.json"},
}
TRUST = allow("sts:AssumeRole", to="carol", Resource=None, when={"StringEquals": {"sts:ExternalId": "c-17"}})
FILES = {"edit.json": document(allow("GetObject PutObject")), "trust.json": document(TRUST)}
REPORTS = user("alice/reports")
SDK_NAMES = "aws_access_key_id", "aws_secret_access_key", "aws_session_token"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("roles"), users=USERS, roles=ROLES, files=FILES) as running:
        running.example.fill("k")
        yield running


@pytest.fixture
def plain(tmp_path):
    """A gateway of one's own, without roles."""
    with Site(tmp_path, users=USERS) as running:
        running.example.fill("k")
        yield running


def key_of(answer):
    return Key(*(answer["Credentials"][name] for name in ("AccessKeyId", "SecretAccessKey", "SessionToken")))


def assume(site, who, role="alice/editor", **options):
    return site.sts(who).assume_role(**{"RoleArn": iam(role, "role"), "RoleSessionName": "job"} | options)


def powers(site, who):
    return [call for call in ("GET", "GET /k", "PUT /k") if site.example.may(who, call)]


def issued(site, words, *arguments):
    """Runs a command that makes a key, and returns the key."""
    done = site.run(words, *arguments)
    assert done.returncode == 0, done
    printed = dict(re.findall(r"^(AWS_\w+)=(\S+)$", done.stdout, re.M))
    return Key(printed["AWS_ACCESS_KEY_ID"], printed["AWS_SECRET_ACCESS_KEY"])


def is_live(site, key):
    response = site.example.ask(key, "GET ^/")
    assert response.text("Code") in (None, "AccessDenied", "InvalidAccessKeyId", "InvalidToken"), response
    return response.text("Code") in (None, "AccessDenied")


# Roles and temporary credentials


@parametrize(
    "who, name", [(ALICE, "alice"), (user("alice/idle"), "alice/idle"), (user("bob/idle"), "bob/idle")]
)
def test_any_caller_can_ask_who_it_is(site, who, name):
    identity = site.sts(who).get_caller_identity()
    assert identity["Arn"] == iam(name) and f":{identity['Account']}:" in iam(name) and identity["UserId"]


@parametrize("who", [REPORTS, BOB, user("bob/agent")], ids=["named-user", "account", "delegate"])
def test_a_trusted_caller_gets_the_roles_powers_in_place_of_its_own(site, who):
    answer, arn = assume(site, who), f"arn:aws:sts::{ALICE.id}:assumed-role/editor/job"
    assert powers(site, key_of(answer)) == ["GET /k", "PUT /k"]
    assert site.sts(key_of(answer)).get_caller_identity()["Arn"] == answer["AssumedRoleUser"]["Arn"] == arn
    assert answer["Credentials"]["Expiration"].timestamp() == pytest.approx(time.time() + 3600, abs=30)


@parametrize(
    "who, role",
    [(CAROL, "editor"), (user("alice/idle"), "editor"), (user("bob/idle"), "editor"), (REPORTS, "absent")],
    ids=["other-account", "unnamed-user", "user-without-its-accounts-consent", "no-such-role"],
)
def test_nobody_else_can_assume_a_role(site, who, role):
    with s3_error(403, "AccessDenied"):
        assume(site, who, f"alice/{role}")


def test_a_trust_policy_can_ask_for_an_external_id(site):
    for who, options in (CAROL, {}), (CAROL, {"ExternalId": "c-18"}), (BOB, {"ExternalId": "c-17"}):
        with s3_error(403, "AccessDenied"):
            assume(site, who, "alice/vendor", **options)
    assert powers(site, key_of(assume(site, CAROL, "alice/vendor", ExternalId="c-17"))) == []


@parametrize(
    "statements, expected",
    [([allow("GetObject ListBucket")], ["GET /k"]), ([allow(), deny("GetObject")], ["PUT /k"])],
)
def test_a_session_policy_narrows_a_role_and_never_widens_it(site, statements, expected):
    assert powers(site, key_of(assume(site, BOB, Policy=document(*statements)))) == expected


def test_a_bucket_policy_can_name_a_role_within_the_session_policy(site):
    box = site.bucket().fill("k")
    box.govern(allow(to={"AWS": iam("alice/editor", "role")}))
    narrowed = key_of(assume(site, BOB, Policy=document(allow("GetObject", "*"))))
    assert box.may(key_of(assume(site, BOB)), "GET") and not box.may(BOB, "GET")
    assert box.may(narrowed, "GET /k") and not box.may(narrowed, "GET")


@parametrize(
    "options, code",
    [
        ({"DurationSeconds": 899}, "ValidationError"),
        ({"DurationSeconds": 7201}, "ValidationError"),
        ({"RoleSessionName": "a/b"}, "ValidationError"),
        ({"Policy": "{"}, "MalformedPolicyDocument"),
        ({"Policy": document(allow("GetObjekt"))}, "MalformedPolicyDocument"),
    ],
)
def test_a_session_outside_the_limits_is_refused(site, options, code):
    with s3_error(400, code):
        assume(site, BOB, **options)


def test_a_session_token_carries_its_users_powers_and_cannot_renew_itself(site):
    answer = site.sts(REPORTS).get_session_token(DurationSeconds=900)
    assert answer["Credentials"]["Expiration"].timestamp() == pytest.approx(time.time() + 900, abs=30)
    assert powers(site, key_of(answer)) == ["GET", "GET /k"]
    with s3_error(403, "AccessDenied"):
        site.sts(key_of(answer)).get_session_token()


def test_a_temporary_key_works_only_with_its_own_whole_token_and_secret(site):
    key, other = key_of(assume(site, BOB)), key_of(assume(site, BOB))
    altered = key.token[:30] + ("A" if key.token[30] != "A" else "B") + key.token[31:]
    for token in altered, key.token[:-8], other.token:
        assert_error(site.example.ask(key._replace(token=token), "GET /k"), 400, "InvalidToken")
    assert_error(site.example.ask(key._replace(token=None), "GET /k"), 403, "InvalidAccessKeyId")
    assert_error(
        site.example.ask(key._replace(secret_key=other.secret_key), "GET /k"), 403, "SignatureDoesNotMatch"
    )


@parametrize("signature", ["s3v4", "s3"])
def test_a_temporary_key_signs_headers_and_urls_and_stays_out_of_the_log(site, signature):
    key = key_of(assume(site, BOB))
    config = Config(signature_version=signature, s3={"addressing_style": "path"})
    s3 = boto3.client(
        "s3", "us-east-1", endpoint_url=site.url, config=config, **dict(zip(SDK_NAMES, key, strict=True))
    )
    s3.put_object(Bucket="example-bucket", Key="signed", Body=b"data")
    url = s3.generate_presigned_url("get_object", {"Bucket": "example-bucket", "Key": "signed"})
    response = site.send(site.request("GET", url.removeprefix(site.url)))
    assert response.body == b"data" and site.logged(response)
    assert key.token[:40] not in site.log.read_text() and key.secret_key not in site.log.read_text()


def test_without_roles_a_caller_assumes_a_narrowed_copy_of_itself(plain):
    policy = document(allow("GetObject PutObject"))
    assert powers(plain, key_of(assume(plain, REPORTS, "alice/any"))) == ["GET", "GET /k"]
    assert powers(plain, key_of(assume(plain, REPORTS, "alice/any", Policy=policy))) == ["GET /k"]
    assert powers(plain, key_of(assume(plain, ALICE, "alice/any", Policy=policy))) == ["GET /k", "PUT /k"]
    with s3_error(403, "AccessDenied"):
        assume(plain, BOB, "alice/any")


def test_a_narrowed_session_cannot_shed_its_policy_by_assuming_again(plain):
    narrowed = key_of(assume(plain, ALICE, "alice/any", Policy=document(allow("GetObject"))))
    with s3_error(403, "AccessDenied"):
        assume(plain, narrowed, "alice/any")


def test_gateways_accept_each_others_tokens_only_if_they_share_their_state(plain, tmp_path_factory):
    settings, backend = {"state": str(plain.directory / "state")}, {"root": str(plain.root)}
    with (
        Site(tmp_path_factory.mktemp("twin"), settings=settings, backend=backend) as twin,
        Site(tmp_path_factory.mktemp("apart")) as apart,
    ):
        ours, theirs = (key_of(each.sts(ALICE).get_session_token()) for each in (plain, twin))
        assert twin.example.may(ours, "GET /k") and plain.example.may(theirs, "GET /k")
        assert_error(apart.example.ask(ours, "GET"), 400, "InvalidToken")
        assert is_live(twin, issued(plain, "user add alice/new"))
    plain.restart()
    assert plain.example.may(ours, "GET /k")


# Commands


def test_an_account_is_usable_once_added_and_gone_once_removed(plain):
    key = issued(plain, "account add dora --id 444444444444 --email dora@example.com")
    assert plain.sts(key).get_caller_identity()["Account"] == "444444444444"
    assert powers(plain, key) == []
    plain.example.must(ALICE, "PUT /k?acl", grant_read='emailAddress="dora@example.com"')
    plain.restart()
    assert powers(plain, key) == ["GET /k"]
    assert {"alice", "dora"} <= set(plain.run("account list").stdout.split())
    assert plain.run("account remove dora").returncode == 0
    assert not is_live(plain, key) and "dora" not in plain.run("account list").stdout


def test_a_users_policies_change_at_once_for_its_key_and_its_sessions(plain):
    (plain.directory / "put.json").write_text(document(allow("PutObject")))
    read, put = ("--policy", TEMPLATES / "read-only.json"), ("--policy", plain.directory / "put.json")
    key = issued(plain, "user add alice/temp", *read, *put)
    session = key_of(plain.sts(key).get_session_token())
    assert powers(plain, key) == ["GET", "GET /k", "PUT /k"] and "temp" in plain.run("user list").stdout
    assert plain.run("user set-policy alice/temp", *put).returncode == 0
    assert powers(plain, key) == powers(plain, session) == ["PUT /k"]
    assert plain.run("user remove alice/temp").returncode == 0
    issued(plain, "user add alice/temp", *read)
    assert not is_live(plain, key) and not is_live(plain, session)


def test_two_keys_are_live_at_most_and_a_session_ends_with_its_key(plain):
    first, second = issued(plain, "user add alice/app"), issued(plain, "key add alice/app")
    sessions = [key_of(plain.sts(key).get_session_token()) for key in (first, second)]
    assert plain.run("key add alice/app").returncode == 1
    third = issued(plain, "key rotate alice/app")
    assert [is_live(plain, key) for key in (first, second, third, *sessions)] == [
        False,
        True,
        True,
        False,
        True,
    ]
    listed = plain.run("key list alice/app").stdout
    assert re.findall(r"AKIA\w+", listed) == [second.access_key, third.access_key]
    assert third.secret_key not in listed + plain.run("key list").stdout + plain.log.read_text()
    assert plain.run("key remove", second.access_key).returncode == 0
    assert [is_live(plain, key) for key in (second, sessions[1], third)] == [False, False, True]


def test_only_their_owner_can_read_the_files_that_hold_secrets(plain):
    secret = issued(plain, "account add dora").secret_key.encode()
    files = [path for path in (plain.directory / "state").rglob("*") if path.is_file()]
    assert [path for path in files if secret in path.read_bytes() and path.stat().st_mode & 0o077] == []


@parametrize(
    "words",
    [
        "account add alice",
        f"account add dora --id {BOB.id}",
        "account add dora --email bob@example.com",
        "account remove nobody",
        "user add nobody/x",
        "user add alice/reports",
        "user add alice/x --policy TEMPLATES/public-read.json",
        "user remove alice/reports",
        "key add alice/nobody",
        f"key remove {ALICE.access_key}",
    ],
)
def test_a_command_that_clashes_with_what_is_configured_is_refused_and_changes_nothing(site, words):
    before = site.run("key list").stdout
    done = site.run("", *(word.replace("TEMPLATES", str(TEMPLATES)) for word in words.split()))
    assert (done.returncode, done.stdout) == (1, "") and done.stderr, done
    assert site.run("key list").stdout == before
