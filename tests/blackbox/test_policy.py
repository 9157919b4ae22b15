"""How policies decide, how bad ones are refused, and how a decision is explained."""

import json
import re
import time
from urllib.request import urlopen

import pytest
from harness import ALICE, BOB, assert_error, presign_v2, presign_v4, wait_until
from harness.access import (
    ARN,
    BEHIND_PROXY,
    CAROL,
    Site,
    allow,
    command,
    completion,
    deletion,
    deny,
    document,
    iam,
    tagging,
    user,
)

parametrize = pytest.mark.parametrize

# Each account has a user for each thing that an identity policy can say about reading.
STANCES = {"silent": [], "allowed": [allow("*", "*")], "denied": [allow("*", "*"), deny("GetObject", "*")]}
USERS = {f"{account}/{stance}": STANCES[stance] for account in ("alice", "bob") for stance in STANCES}
USERS["alice/only-a"] = [allow("*", "arn:aws:s3:::*/a/*")]
READ = allow("GetObject", "/*", to="*")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("policy"), users=USERS) as running:
        yield running


@pytest.fixture
def box(site):
    return site.bucket().fill("k")


def readers(box):
    callers = {"alice": ALICE, "bob": BOB, "anonymous": None}
    callers |= {name: user(name) for name in USERS}
    return {name for name, who in callers.items() if box.may(who, "GET /k")}


# The order of evaluation

OWNERS = {"alice", "alice/allowed"}
EVERYONE = OWNERS | {"alice/silent", "alice/only-a", "bob", "bob/allowed", "anonymous"}
ORDER = {
    "an-account-named-in-its-own-bucket-gives-its-users-nothing": ([allow(to="alice")], OWNERS),
    "the-bucket-alone-can-allow-a-user-of-its-account": (
        [allow(to="alice/silent")],
        OWNERS | {"alice/silent"},
    ),
    "a-users-own-deny-beats-the-buckets-allow": ([allow(to="alice/denied")], OWNERS),
    "another-account-must-pass-a-grant-on": ([allow(to="bob")], OWNERS | {"bob", "bob/allowed"}),
    "a-bare-id-is-the-account": ([allow(to={"AWS": BOB.id})], OWNERS | {"bob", "bob/allowed"}),
    "a-canonical-id-too": ([allow(to={"CanonicalUser": BOB.canonical_id})], OWNERS | {"bob", "bob/allowed"}),
    "a-foreign-user-needs-its-accounts-consent": ([allow(to="bob/silent")], OWNERS),
    "a-grant-to-a-user-is-not-for-its-account": ([allow(to="bob/allowed")], OWNERS | {"bob/allowed"}),
    "a-star-is-everyone-whose-account-agrees": ([READ], EVERYONE),
    "a-deny-binds-the-owner": ([READ, deny("GetObject", to="*")], set()),
    "a-deny-on-an-account-binds-its-users": ([deny(to="bob"), READ], EVERYONE - {"bob", "bob/allowed"}),
    "not-principal-spares-those-listed": (
        [READ, deny("GetObject", NotPrincipal={"AWS": [iam("bob"), iam("bob/allowed")]})],
        {"bob", "bob/allowed"},
    ),
    "not-action": ([allow(to="*", Action=None, NotAction="s3:Get*")], OWNERS),
    "not-resource": ([allow("GetObject", to="*", Resource=None, NotResource=f"{ARN}/other")], EVERYONE),
    "actions-ignore-case": ([allow("S3:getobj?ct", to="*")], EVERYONE),
    "keys-do-not-ignore-case": ([allow("GetObject", "/K", to="*")], OWNERS),
}


@parametrize("statements, expected", ORDER.values(), ids=ORDER)
def test_bucket_and_identity_policies_combine_in_amazons_order(box, statements, expected):
    box.govern(*statements)
    assert readers(box) == expected


def test_an_acl_grant_needs_passing_on_and_yields_to_a_deny(box):
    box.must(ALICE, "PUT /k", grant_read=f"id={BOB.canonical_id}, id={ALICE.canonical_id}")
    assert readers(box) == OWNERS | {"bob", "bob/allowed"}
    box.govern(deny(to="bob"))
    assert readers(box) == OWNERS


def test_a_bucket_policy_can_deny_but_not_share_another_accounts_object(box):
    box.govern(READ, allow("PutObject", to="bob"))
    box.must(user("bob/allowed"), "PUT /k")
    assert readers(box) == {"bob", "bob/allowed"}
    box.govern(deny("GetObject", to="*"))
    assert readers(box) == set()


def test_only_the_owning_account_itself_escapes_a_policy_that_denies_everything(box):
    box.govern(deny(to="*"))
    assert not box.may(ALICE, "GET") and not box.may(user("alice/allowed"), "DELETE ?policy")
    assert box.may(ALICE, "GET ?policy") and box.may(ALICE, "DELETE ?policy") and box.may(ALICE, "GET")
    assert_error(box.ask(ALICE, "GET ?policy"), 404, "NoSuchBucketPolicy")


def test_another_account_cannot_manage_the_policy_even_when_it_allows_that(box):
    box.govern(allow(to="bob"))
    for call, body in ("GET ?policy", ""), ("PUT ?policy", document(READ)), ("DELETE ?policy", ""):
        assert_error(box.ask(BOB, call, body), 405, "MethodNotAllowed")


def test_a_policy_outlasts_a_restart_but_not_its_bucket(tmp_path):
    with Site(tmp_path) as site:
        box = site.bucket()
        box.govern(allow("ListBucket", to="*"))
        site.restart()
        assert box.may(None, "GET")
        box.must(ALICE, "DELETE")
        box.must(BOB, "PUT")
        assert not box.may(None, "GET")


# Conditions


@parametrize(
    "when, holds",
    [
        ({"DateLessThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}}, False),
        ({"NumericGreaterThan": {"aws:EpochTime": 1_600_000_000}}, True),
        ({"IpAddress": {"aws:SourceIp": ["192.0.2.0/24", "127.0.0.0/8"]}}, True),
        ({"ArnLike": {"aws:PrincipalArn": f"arn:aws:iam::{BOB.id}:user/all*"}}, True),
        ({"StringEquals": {"aws:PrincipalType": "User", "aws:username": "allowed"}}, True),
        ({"StringEquals": {"aws:PrincipalType": "User", "aws:username": "another"}}, False),
        ({"StringEquals": {"s3:authType": "REST-HEADER", "s3:signatureversion": "AWS4-HMAC-SHA256"}}, True),
        ({"StringEquals": {"aws:ResourceAccount": "${aws:PrincipalAccount}"}}, False),
        ({"StringEquals": {"aws:username": "${aws:Referer, 'allowed'}"}}, True),
        ({"StringLike": {"aws:Referer": "*"}}, False),
        ({"StringNotEquals": {"aws:Referer": "x"}}, True),
        ({"StringEqualsIfExists": {"aws:Referer": "x"}}, True),
        ({"ForAllValues:StringEquals": {"s3:RequestObjectTagKeys": "x"}}, True),
        ({"ForAnyValue:StringEquals": {"s3:RequestObjectTagKeys": "x"}}, False),
    ],
    ids=str,
)
def test_conditions_see_the_request_and_follow_iams_rules_for_a_missing_key(box, when, holds):
    box.govern(allow(to="bob", when=when))
    assert box.may(user("bob/allowed"), "GET /k") == holds


@parametrize("listing", ["GET ?", "GET ?list-type=2&"])
def test_a_listing_allowed_for_one_prefix_is_refused_without_it(box, listing):
    box.govern(allow("ListBucket", to="bob", when={"StringEquals": {"s3:prefix": "photos/"}}))
    queries = "max-keys=5", "prefix=", "prefix=photos", "prefix=photos/", "prefix=photos%2F"
    assert [box.may(BOB, listing + query) for query in queries] == [False, False, False, True, True]


def test_a_repeated_prefix_cannot_be_checked_as_one_value_and_listed_as_another(box):
    box.govern(allow("ListBucket", to="*", when={"StringEquals": {"s3:prefix": "photos/"}}))
    for query in "prefix=photos/&prefix=k", "prefix=k&prefix=photos/":
        assert box.ask(None, f"GET ?{query}").texts("Key") == []


@parametrize("settings, believed", [({}, False), (BEHIND_PROXY, True)])
def test_only_a_trusted_proxy_can_vouch_for_an_address_or_for_tls(tmp_path, settings, believed):
    with Site(tmp_path, settings=settings) as site:
        box = site.example
        box.govern(allow(to="*", when={"IpAddress": {"aws:SourceIp": "192.0.2.1"}}))
        assert box.may(None, "GET", headers={"x-forwarded-for": "192.0.2.1"}) == believed
        assert not box.may(None, "GET", headers={"x-forwarded-for": "192.0.2.1, 198.51.100.7"})
        box.govern(allow(to="*", when={"Bool": {"aws:SecureTransport": "true"}}))
        assert box.may(None, "GET", headers={"x-forwarded-proto": "https"}) == believed


def test_a_pattern_full_of_stars_is_matched_at_once(box):
    box.govern(allow("GetObject", "/" + "*a" * 200 + "b", to="*"))
    start = time.monotonic()
    assert not box.may(None, "GET /" + "a" * 1000)
    assert time.monotonic() - start < 2


def test_only_a_star_meets_a_demand_for_if_none_match(box):
    box.govern(allow(to="bob"), deny("PutObject", to="bob", when={"Null": {"s3:if-none-match": "true"}}))
    assert not box.may(BOB, "PUT /k", "new", {"if-none-match": '"x"'})
    assert box.must(ALICE, "GET /k").body == b"k"
    assert box.may(BOB, "PUT /new", "new", {"if-none-match": "*"})


def test_if_match_in_a_multi_delete_is_each_keys_own_etag(box):
    etag = box.must(ALICE, "PUT /tagged", "k").headers["etag"]
    box.govern(allow("DeleteObject", to="bob", when={"Null": {"s3:if-match": "false"}}))
    body = deletion("tagged", "k").replace("</Key>", f"</Key><ETag>{etag}</ETag>", 1)
    assert box.must(BOB, "POST ?delete", body).texts("Code") == ["AccessDenied"]
    assert box.ask(BOB, "POST ?delete", deletion("k"), {"if-match": etag}).texts("Code") == ["AccessDenied"]
    assert box.must(ALICE, "GET").texts("Key") == ["k"]


@parametrize(
    "key, extra", [("s3:x-amz-acl", {"acl": "private"}), ("s3:RequestObjectTag/a", {"tagging": "a=private"})]
)
def test_a_header_that_a_delete_ignores_satisfies_no_condition(box, key, extra):
    box.govern(allow(to="bob", when={"StringEquals": {key: "private"}}))
    assert box.may(BOB, "PUT /new", **extra) and not box.may(BOB, "DELETE /k", **extra)
    assert box.ask(BOB, "POST ?delete", deletion("k"), **extra).texts("Code") == ["AccessDenied"]


@parametrize("query", ["", "?", "?a", "?versionId=null"])
def test_a_query_on_the_copy_source_does_not_get_around_a_deny(box, query):
    secret = {"StringLike": {"s3:x-amz-copy-source": "*.key"}}
    box.fill("x.key").govern(allow(to="bob"), deny("PutObject", to="bob", when=secret))
    assert box.may(BOB, "PUT /copy", copy_source=f"example-bucket/k{query}")
    assert not box.may(BOB, "PUT /copy", copy_source=f"example-bucket/x.key{query}")


def test_a_repeated_storage_class_is_a_bad_request(box):
    box.govern(allow(to="*"))
    name = "x-amz-storage-class"
    twice = {name: "STANDARD_IA", name.title(): "STANDARD"}
    assert_error(box.ask(None, "PUT /new", headers=twice), 400, "InvalidArgument")
    assert box.ask(None, f"PUT /new?{name}=STANDARD_IA&{name}=STANDARD").status == 400
    assert box.ask(ALICE, "HEAD /new").status == 404


@parametrize("value", ["STANDARD_IA", "%20STANDARD_IA", "STANDARD_IA%20"])
def test_a_storage_class_padded_in_the_query_still_meets_a_deny(box, value):
    cold = {"StringEquals": {"s3:x-amz-storage-class": "STANDARD_IA"}}
    box.govern(allow(to="bob"), deny("PutObject", to="bob", when=cold))
    assert box.may(BOB, "PUT /new?x-amz-storage-class=STANDARD")
    assert not box.may(BOB, f"PUT /new?x-amz-storage-class={value}")


def test_a_presigned_put_counts_as_an_unsigned_payload(site, box):
    unsigned = {"StringEquals": {"s3:x-amz-content-sha256": "UNSIGNED-PAYLOAD"}}
    box.govern(allow(to="bob"), deny("PutObject", to="bob", when=unsigned))
    assert box.may(BOB, "PUT /new", "signed")
    request = presign_v4(site.request("PUT", f"/{box.name}/new", body=b"unsigned"), BOB)
    assert_error(site.send(request), 403, "AccessDenied")


def test_after_an_outside_edit_tags_still_deny_but_no_longer_allow(site, box):
    tagged = {"StringEquals": {"s3:ExistingObjectTag/a": "1"}}
    box.must(ALICE, "PUT /k?tagging", tagging([("a", "1")]))
    box.govern(allow(to="bob", when=tagged), allow(to="carol"), deny("GetObject", to="carol", when=tagged))
    assert box.may(BOB, "GET /k") and not box.may(CAROL, "GET /k")
    (site.root / box.name / "k").write_bytes(b"edited in place")
    assert not box.may(BOB, "GET /k") and not box.may(CAROL, "GET /k")
    box.govern(allow(to="carol"))
    assert box.may(CAROL, "GET /k")


# What each operation needs


def test_no_spelling_of_a_key_gets_around_a_deny(box):
    box.fill("secret/k", "x/k").govern(allow(to="bob"), deny("*", "/secret/*", to="bob"))
    for key in "secret/k", "%73ecret/k", "secret%2Fk":
        assert not box.may(BOB, f"GET /{key}")
        assert not box.may(BOB, "PUT /copy", copy_source=f"example-bucket/{key}")
    for key in "x/../secret/k", "/secret/k", "./secret/k":
        assert_error(box.ask(BOB, f"GET /{key}"), 404, "NoSuchKey")
        assert_error(box.ask(BOB, "PUT /copy", copy_source=f"example-bucket/{key}"), 404, "NoSuchKey")
        box.must(BOB, f"PUT /{key}", "another object")
        box.must(BOB, f"DELETE /{key}")
    assert box.must(ALICE, "GET /secret/k").body == b"secret/k"


@parametrize("in_parts", [False, True])
def test_a_copy_is_refused_before_a_forbidden_source_is_read(box, in_parts):
    who, call = user("alice/only-a"), "PUT /a/k"
    box.fill("b/k", "a/source")
    if in_parts:
        call += "?partNumber=1&uploadId=" + box.must(who, "POST /a/k?uploads").text("UploadId")
    assert not box.may(who, call, copy_source="example-bucket/b/k")
    assert not box.may(who, call, copy_source="example-bucket/b/absent")
    assert not box.may(who, call, copy_source="example-bucket/b/k", copy_source_if_match='"another"')
    assert box.ask(ALICE, "HEAD /a/k").status == 404
    assert box.may(who, call, copy_source="example-bucket/a/source")


def test_a_copy_obeys_the_policy_and_tags_of_the_source(site, box):
    bobs, source = site.bucket(BOB), f"{box.name}/k"
    box.govern(allow(to="bob", when={"StringEquals": {"s3:ExistingObjectTag/shared": "yes"}}))
    assert not bobs.may(BOB, "PUT /k", copy_source=source)
    box.must(ALICE, "PUT /k?tagging", tagging([("shared", "yes")]))
    assert bobs.may(BOB, "PUT /k", copy_source=source)


@parametrize("sign", [presign_v4, presign_v2])
@parametrize("name", ["x-amz-acl", "x-amz-copy-source"])
def test_a_presigned_put_cannot_be_widened_by_an_unsigned_header(site, box, sign, name):
    request = sign(site.request("PUT", f"/{box.name}/new"))
    request.headers[name] = "public-read" if name == "x-amz-acl" else f"{box.name}/k"
    assert (site.send(request).status, box.ask(ALICE, "HEAD /new").status) == (403, 404)


@parametrize(
    "action, extra", [("PutObjectAcl", {"acl": "public-read"}), ("PutObjectTagging", {"tagging": "a=1"})]
)
def test_a_put_that_sets_an_acl_or_tags_obeys_a_deny_on_setting_them(box, action, extra):
    box.govern(allow(to="bob"), deny(action, to="bob"))
    assert box.may(BOB, "PUT /new") and not box.may(BOB, "PUT /new", **extra)


def test_a_multi_delete_decides_each_key(box):
    box.fill("a/1", "a/kept").govern(allow("DeleteObject", "/a/*", to="bob"), deny("*", "/a/kept", to="bob"))
    response = box.must(BOB, "POST ?delete", deletion("a/1", "a/kept", "k"))
    assert response.texts("Code") == ["AccessDenied"] * 2 and len(response.texts("Deleted")) == 1
    assert not box.may(BOB, "POST ?delete", deletion("a/kept", "k"))
    assert box.must(user("alice/silent"), "POST ?delete", deletion("k")).texts("Code") == ["AccessDenied"]
    assert box.must(ALICE, "GET").texts("Key") == ["a/kept", "k"]


@parametrize("call", ["GET /absent", "HEAD /absent", "GET /absent?acl"])
@parametrize("actions, status", [("GetObject*", 403), ("GetObject* ListBucket", 404)])
def test_only_a_caller_who_may_list_learns_that_a_key_is_missing(box, call, actions, status):
    box.govern(allow(actions, to="bob"))
    assert box.ask(BOB, call).status == status


@parametrize("header", [{"range": "bytes=99-"}, {"if-match": '"another"'}, {"if-none-match": "*"}], ids=str)
def test_a_refusal_tells_nothing_of_the_object(box, header):
    response = box.ask(BOB, "GET /k", headers=header)
    assert response.status == 403 and not {"etag", "last-modified", "content-range"} & set(response.headers)


@parametrize(
    "key, extra",
    [
        ("s3:x-amz-acl", {"acl": "bucket-owner-full-control"}),
        ("s3:RequestObjectTag/team", {"tagging": "team=bucket-owner-full-control"}),
    ],
)
def test_an_upload_that_met_a_condition_when_it_started_can_be_finished(box, key, extra):
    wanted = {key: "bucket-owner-full-control"}
    box.govern(allow(to="bob"), deny("PutObject", to="bob", when={"StringNotEquals": wanted}))
    assert not box.may(BOB, "POST /new?uploads")
    upload = box.must(BOB, "POST /new?uploads", **extra).text("UploadId")
    part = box.must(BOB, f"PUT /new?partNumber=1&uploadId={upload}", "part")
    assert box.may(BOB, f"POST /new?uploadId={upload}", completion(part))


def test_an_upload_stops_when_its_grant_is_withdrawn(box):
    box.govern(allow("PutObject", to="bob"))
    upload = box.must(BOB, "POST /new?uploads").text("UploadId")
    part = box.must(BOB, f"PUT /new?partNumber=1&uploadId={upload}", "part")
    box.must(ALICE, "DELETE ?policy")
    assert not box.may(BOB, f"PUT /new?partNumber=2&uploadId={upload}", "part")
    assert not box.may(BOB, f"POST /new?uploadId={upload}", completion(part))


def test_only_its_initiator_and_the_bucket_owner_may_list_or_abort_an_upload(box):
    box.govern(allow("PutObject", to="*"))
    for who in BOB, ALICE:
        upload = "/new?uploadId=" + box.must(BOB, "POST /new?uploads").text("UploadId")
        assert not box.may(CAROL, f"GET {upload}") and not box.may(CAROL, f"DELETE {upload}")
        assert box.may(who, f"GET {upload}") and box.may(who, f"DELETE {upload}")


@parametrize("action", ["DeleteObject", "DeleteObjectVersion"])
def test_deleting_the_null_version_needs_the_version_action(box, action):
    allowed = action.endswith("Version")
    box.fill("batched").govern(allow(action, to="bob"))
    assert box.may(BOB, "DELETE /k?versionId=null") == allowed
    body = deletion("batched").replace("</Key>", "</Key><VersionId>null</VersionId>")
    assert box.ask(BOB, "POST ?delete", body).texts("Code") == ([] if allowed else ["AccessDenied"])
    assert box.must(ALICE, "GET").texts("Key") == ([] if allowed else ["batched", "k"])


@parametrize("action, allowed", [("GetObject", False), ("GetObjectVersion", True)])
def test_copying_the_null_version_needs_the_version_action(box, action, allowed):
    box.govern(allow(f"PutObject {action}", to="bob"))
    assert box.may(BOB, "PUT /copy", copy_source="example-bucket/k?versionId=null") == allowed


# Bad policies

BAD_STATEMENTS = {
    "Effect": {"Effect": "Permit"},
    "Conditions": {"Conditions": {}},
    "Principal": {"Principal": None},
    "Action": {"Action": None},
    "Resource": {"Resource": None},
    "NotAction": {"NotAction": "s3:PutObject"},
    "NotPrincipal": {"Principal": None, "NotPrincipal": {"AWS": BOB.id}},
    "somebody": {"Principal": {"AWS": "somebody"}},
    "s3:GetObjekt": {"Action": "s3:GetObjekt"},
    "another-bucket": {"Resource": "arn:aws:s3:::another-bucket/*"},
    "aws:nickname": {"Resource": ARN + "/${aws:nickname}"},
    "StringResembles": {"when": {"StringResembles": {"aws:Referer": "x"}}},
    "192.0.2.0/33": {"when": {"IpAddress": {"aws:SourceIp": "192.0.2.0/33"}}},
    "tomorrow": {"when": {"DateLessThan": {"aws:CurrentTime": "tomorrow"}}},
    "aws:SourceVpce": {"when": {"StringEquals": {"aws:SourceVpce": "vpce-1"}}},
    "aws:PrincipalOrgID": {"when": {"StringEquals": {"aws:PrincipalOrgID": "o-1"}}},
    "s3:TlsVersion": {"when": {"NumericLessThan": {"s3:TlsVersion": 1.2}}},
}
BAD_POLICIES = {
    name: (document(READ, allow(to="*", **elements)), [name, "Statement[1]"])
    for name, elements in BAD_STATEMENTS.items()
} | {
    "cut-off": (document(READ)[:-3], ["JSON"]),
    "nested": ("[" * 5000, ["JSON"]),
    "no-statements": (document(), ["Statement"]),
    "version": (document(READ).replace("2012-10-17", "2031-01-01"), ["Version"]),
    "repeated-element": (document(READ).replace('"Effect"', '"Effect": "Deny", "Effect"'), ["Effect"]),
    "repeated-sid": (document(*[READ | {"Sid": "Twice"}] * 2), ["Sid"]),
    "over-20-KiB": (document(allow("GetObject", "/" + "k" * 21_000, to="*")), ["20"]),
}


@parametrize("text, pointers", BAD_POLICIES.values(), ids=BAD_POLICIES)
def test_a_bad_policy_is_refused_with_its_place_and_the_old_one_stays(box, text, pointers):
    box.govern(allow("ListBucket", to="bob"))
    before = box.must(ALICE, "GET ?policy").body
    response = box.ask(ALICE, "PUT ?policy", text)
    assert_error(response, 400, "MalformedPolicy")
    assert all(pointer in response.text("Message") for pointer in pointers), response
    assert box.must(ALICE, "GET ?policy").body == before
    assert box.may(BOB, "GET") and not box.may(None, "GET /k")


# Files, commands and logs


@parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_files_with_a_byte_order_mark_and_crlf_read_like_clean_ones(tmp_path, encoding):
    def saved(text):
        return ("\ufeff" + text.replace("\n", "\r\n")).encode(encoding)

    clean = document(allow("GetObject", "/é", to="*"))
    files = {"bucket.json": saved(clean), "user.json": saved(document(allow("ListBucket")))}
    tables = '[buckets.example-bucket]\npolicy = "bucket.json"\n'
    site = Site(tmp_path, users={"alice/lister": "user.json"}, files=files, tables=tables)
    site.config.write_bytes(saved(site.config.read_text()))
    assert command("policy", "check", tmp_path / "bucket.json").returncode == 0
    try:
        box = site.start(["serve", "--config", site.config]).example.fill("%C3%A9")
        assert box.may(None, "GET /%C3%A9") and box.may(user("alice/lister"), "GET")
        assert json.loads(box.must(ALICE, "GET ?policy").body) == json.loads(clean)
    finally:
        site.kill()


@parametrize(
    "statement, flags, status, warns",
    [
        (READ, [], 0, True),
        (READ, ["--bucket", "example-bucket"], 0, True),
        (READ, ["--bucket", "another-bucket"], 1, False),
        (allow(to="bob"), [], 0, False),
        (allow(), [], 0, False),
    ],
)
def test_policy_check_warns_only_of_what_is_public(tmp_path, statement, flags, status, warns):
    (tmp_path / "p.json").write_text(document(statement))
    done = command("policy", "check", tmp_path / "p.json", *flags)
    warning = re.search("^warning:.*GetObject", done.stdout + done.stderr, re.M)
    assert (done.returncode, bool(warning)) == (status, warns), done


def test_both_checks_name_the_file_line_and_element_of_a_fault(tmp_path):
    text = document(READ, allow("GetObjekt", to="*"))
    line = text[: text.index("GetObjekt")].count("\n") + 1
    site = Site(tmp_path, files={"bad.json": text}, tables='[buckets.example-bucket]\npolicy = "bad.json"\n')
    for done in command("policy", "check", tmp_path / "bad.json"), site.run("check"):
        assert done.returncode == 1 and re.search(rf"bad\.json\D+{line}\b.*GetObjekt", done.stderr), done


@pytest.fixture(scope="module")
def ruled(tmp_path_factory):
    """The policy in force shares `k` and `old`. The candidate shares `k` and `new`."""
    office = allow("ListBucket", to="*", when={"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}}, Sid="Office")
    rules = (
        allow("GetObject", ["/k", "/old"], to="bob", Sid="Partner"),
        deny("*", "/vault", to="*", Sid="Vault"),
    )
    files = {
        "now.json": document(*rules, office),
        "next.json": document(allow("*", ["/k", "/new"], to="bob")),
    }
    users = {"alice/clerk": [allow(Sid="Clerk"), deny("DeleteObject", Sid="NoDeleting")]}
    tables = '[buckets.example-bucket]\npolicy = "now.json"\naudit_policy = "next.json"\n'
    with Site(tmp_path_factory.mktemp("ruled"), users=users, files=files, tables=tables) as running:
        running.example.fill("k", "old", "new")
        yield running


def test_a_policy_from_the_configuration_cannot_be_changed_through_the_api(ruled):
    assert not ruled.example.may(ALICE, "PUT ?policy", document(READ))
    assert not ruled.example.may(ALICE, "DELETE ?policy")
    assert b"Partner" in ruled.example.must(ALICE, "GET ?policy").body


@parametrize(
    "who, call, sid", [(BOB, "GET /vault", "Vault"), (user("alice/clerk"), "DELETE /k", "NoDeleting")]
)
def test_a_denial_names_its_rule_in_the_log_and_not_to_the_caller(ruled, who, call, sid):
    response = ruled.example.ask(who, call)
    assert response.status == 403 and sid.encode() not in response.body
    assert any(sid in line.get("cause", "") for line in ruled.logged(response))


def test_a_candidate_policy_is_logged_and_counted_but_not_enforced(ruled):
    def changes():
        metrics = urlopen(f"{ruled.admin_url}/metrics").read().decode()
        pattern = r'^bucketgate_policy_audit_total\{bucket="example-bucket",change="(\w+)"\} (\d+)'
        counted = {change: int(count) for change, count in re.findall(pattern, metrics, re.M)}
        return [counted.get(change, 0) for change in ("would_deny", "would_allow")]

    denied, allowed = changes()
    answers = [ruled.example.ask(BOB, f"GET /{key}") for key in ("k", "old", "old", "new")]
    assert [answer.status for answer in answers] == [200, 200, 200, 403]
    assert changes() == [denied + 2, allowed + 1]
    wait_until(
        lambda: {"would_deny", "would_allow"} <= {line.get("change") for line in ruled.logged()}, "logged"
    )


@parametrize(
    "name, action, rest, verdict, rule",
    [
        ("bob", "GetObject", "/k", "allow", "Partner"),
        ("bob", "PutObject", "/k", "deny", ""),
        ("alice", "PutObject", "/k", "allow", ""),
        ("alice", "GetObject", "/vault", "deny", "Vault"),
        ("alice/clerk", "PutObject", "/k", "allow", "Clerk"),
        ("alice/clerk", "DeleteObject", "/k", "deny", "NoDeleting"),
        ("anonymous", "ListBucket", " --context aws:SourceIp=192.0.2.9", "allow", "Office"),
        ("anonymous", "ListBucket", " --context aws:SourceIp=198.51.100.9", "deny", ""),
    ],
)
def test_policy_explain_prints_the_verdict_and_then_the_rule(ruled, name, action, rest, verdict, rule):
    done = ruled.run(f"policy explain --as {name} --action s3:{action} --resource {ARN}{rest}")
    first, reason = done.stdout.split(maxsplit=1)
    assert (first, done.returncode) == (verdict, int(verdict == "deny")) and rule in reason, done


def test_policy_explain_reads_a_policy_that_came_through_the_api(site, box):
    box.govern(READ | {"Sid": "Open"})
    done = site.run(
        f"policy explain --as anonymous --action s3:GetObject --resource arn:aws:s3:::{box.name}/k"
    )
    assert done.returncode == 0 and "Open" in done.stdout, done


@parametrize("right, wrong", [("bob", "nobody"), ("s3:GetObject", "s3:GetObjekt"), ("Referer", "Nickname")])
def test_policy_explain_gives_no_verdict_on_a_wrong_call(ruled, right, wrong):
    words = f"policy explain --as bob --action s3:GetObject --resource {ARN}/k --context aws:Referer=x"
    done = ruled.run(words.replace(right, wrong))
    assert (done.returncode, done.stdout) == (2, "") and wrong in done.stderr, done
