"""ACLs, object ownership, the public access block and the expected owner."""

import uuid
from xml.etree import ElementTree

import pytest
from harness import ALICE, BOB, assert_error, s3_error
from harness.access import CAROL, Bucket, Site, allow, completion, document, ownership, public_access_block

parametrize = pytest.mark.parametrize

ANYONE = "http://acs.amazonaws.com/groups/global/AllUsers"
SIGNED_IN = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"
LOGS = "http://acs.amazonaws.com/groups/s3/LogDelivery"
ALICES, BOBS = (ALICE.canonical_id, "FULL_CONTROL"), (BOB.canonical_id, "FULL_CONTROL")
TO_BOB = f'id="{BOB.canonical_id}"'
PUBLIC_READ = allow("GetObject", "/*", to="*")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("acl")) as running:
        yield running


@pytest.fixture
def box(site):
    return site.bucket().fill("k")


@pytest.fixture
def unmade(site):
    return Bucket(site, f"new-{uuid.uuid4().hex}")


def grants(box, key="", who=ALICE):
    found = ElementTree.fromstring(box.must(who, f"GET {key}?acl").body).iterfind(".//{*}Grant")
    return sorted(
        (grant.findtext(".//{*}ID") or grant.findtext(".//{*}URI"), grant.findtext("{*}Permission"))
        for grant in found
    )


def acl(*pairs):
    def grant(name, permission):
        kind, tag = ("Group", "URI") if "/" in name else ("CanonicalUser", "ID")
        kind, tag = ("AmazonCustomerByEmail", "EmailAddress") if "@" in name else (kind, tag)
        grantee = f'<Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="{kind}">'
        return f"<Grant>{grantee}<{tag}>{name}</{tag}></Grantee><Permission>{permission}</Permission></Grant>"

    listed = "<AccessControlList>" + "".join(grant(*pair) for pair in pairs) + "</AccessControlList>"
    return f"<AccessControlPolicy><Owner><ID>{ALICE.canonical_id}</ID></Owner>{listed}</AccessControlPolicy>"


# Setting an ACL


@parametrize(
    "canned, added",
    [
        (None, []),
        ("private", []),
        ("public-read", [(ANYONE, "READ")]),
        ("public-read-write", [(ANYONE, "READ"), (ANYONE, "WRITE")]),
        ("authenticated-read", [(SIGNED_IN, "READ")]),
        ("log-delivery-write", [(LOGS, "READ_ACP"), (LOGS, "WRITE")]),
    ],
)
def test_a_canned_acl_adds_its_grants_to_the_owners(unmade, canned, added):
    unmade.must(ALICE, "PUT", acl=canned)
    assert grants(unmade) == [ALICES, *added]


@parametrize("key", ["", "/k"])
def test_grants_name_an_id_an_email_or_a_group_in_headers_or_xml(box, key):
    named = f'emailAddress="bob@example.com", uri="{LOGS}"'
    box.must(ALICE, f"PUT {key}?acl", grant_read=named, grant_write_acp=f"id={CAROL.canonical_id}")
    assert grants(box, key) == [(BOB.canonical_id, "READ"), (CAROL.canonical_id, "WRITE_ACP"), (LOGS, "READ")]
    box.must(ALICE, f"PUT {key}?acl", acl(ALICES, ("bob@example.com", "READ_ACP"), (ANYONE, "READ")))
    assert grants(box, key) == [ALICES, (BOB.canonical_id, "READ_ACP"), (ANYONE, "READ")]


def test_an_sdk_puts_back_the_acl_that_it_read(site, box):
    s3, address = site.client(), {"Bucket": box.name, "Key": "k"}
    s3.put_object_acl(**address, GrantRead=f'{TO_BOB}, uri="{ANYONE}"')
    read = s3.get_object_acl(**address)
    s3.put_object_acl(**address, AccessControlPolicy={"Owner": read["Owner"], "Grants": read["Grants"]})
    assert s3.get_object_acl(**address)["Grants"] == read["Grants"]
    assert {grant["Grantee"]["Type"] for grant in read["Grants"]} == {"CanonicalUser", "Group"}
    with s3_error(404, "NoSuchKey"):
        s3.put_object_acl(Bucket=box.name, Key="absent", ACL="private")


BAD_ACLS = {
    "canned": ({"acl": "everyone"}, "InvalidArgument", "everyone"),
    "two-ways": ({"acl": "private", "grant_read": TO_BOB}, "InvalidRequest", "ACL"),
    "header": ({"grant_read": "nickname=bob"}, "InvalidArgument", "nickname"),
    "id": ({"body": acl(("nobody", "READ"))}, "InvalidArgument", "nobody"),
    "email": ({"body": acl(("x@example.com", "READ"))}, "UnresolvableGrantByEmailAddress", "x@example.com"),
    "group": ({"body": acl((ANYONE + "Else", "READ"))}, "InvalidArgument", "AllUsersElse"),
    "permission": ({"body": acl((ANYONE, "BROWSE"))}, "MalformedACLError", "BROWSE"),
    "cut-off": ({"body": acl(ALICES)[:-30]}, "MalformedACLError", ""),
    "101-grants": ({"body": acl(*[BOBS] * 101)}, "MalformedACLError", "100"),
}


@parametrize("key", ["", "/k"])
@parametrize("options, code, culprit", BAD_ACLS.values(), ids=BAD_ACLS)
def test_a_bad_acl_is_refused_by_name_and_the_old_one_stays(box, key, options, code, culprit):
    box.must(ALICE, f"PUT {key}?acl", acl="public-read")
    response = box.ask(ALICE, f"PUT {key}?acl", **options)
    assert_error(response, 400, code)
    assert culprit.encode() in response.body
    assert grants(box, key) == [ALICES, (ANYONE, "READ")]


@parametrize("key", ["", "/k"])
def test_an_acl_holds_100_grants(box, key):
    box.must(ALICE, f"PUT {key}?acl", acl(*[ALICES] * 99, BOBS))
    assert box.may(BOB, f"GET {key}")


def test_an_acl_comes_from_the_write_and_never_from_the_old_object_or_the_source(box):
    upload = box.must(ALICE, "POST /k?uploads", acl="public-read").text("UploadId")
    part = box.must(ALICE, f"PUT /k?partNumber=1&uploadId={upload}", "part")
    box.must(ALICE, f"POST /k?uploadId={upload}", completion(part))
    box.must(ALICE, "PUT /copy", copy_source="example-bucket/k")
    box.must(ALICE, "PUT /shared", copy_source="example-bucket/copy", acl="public-read")
    assert [box.may(None, f"GET /{key}") for key in ("k", "copy", "shared")] == [True, False, True]
    assert not box.fill("k").may(None, "GET /k")


def test_acls_outlast_a_restart_on_files_that_others_wrote(tmp_path):
    with Site(tmp_path) as site:
        (site.root / "example-bucket/found").write_text("found")
        etag = site.example.must(ALICE, "HEAD /found").headers["etag"]
        site.example.must(ALICE, "PUT /found?acl", acl="public-read")
        site.example.must(ALICE, "PUT ?acl", grant_read=TO_BOB)
        site.restart()
        response = site.example.must(None, "GET /found")
        assert (response.body, response.headers["etag"]) == (b"found", etag)
        assert site.example.may(BOB, "GET") and not site.example.may(None, "GET")


# What an ACL allows


@parametrize("permission", ["READ", "WRITE", "READ_ACP", "WRITE_ACP", "FULL_CONTROL"])
@parametrize("key", ["", "/k"])
def test_a_permission_allows_its_own_operations_and_no_others(box, key, permission):
    on_bucket = {"READ": {"GET", "HEAD", "GET ?versions", "GET ?uploads"}, "WRITE": {"PUT /new"}}
    on_bucket |= {"READ_ACP": {"GET ?acl"}, "WRITE_ACP": {"PUT ?acl"}}
    on_object = {"READ": {"GET /k", "HEAD /k"}, "READ_ACP": {"GET /k?acl"}, "WRITE_ACP": {"PUT /k?acl"}}
    calls = {"GET ?policy", "DELETE ?tagging", "DELETE"}.union(*on_bucket.values(), *on_object.values())
    body, meaning = acl(ALICES, (BOB.canonical_id, permission)), on_object if key else on_bucket
    box.must(ALICE, f"PUT {key}?acl", body)
    allowed = {call for call in calls if box.may(BOB, call, body if call.startswith("PUT") else "")}
    assert allowed == set().union(
        *(meaning[name] for name in meaning if permission in (name, "FULL_CONTROL"))
    )


@parametrize("group, readers", [(ANYONE, [BOB, None]), (SIGNED_IN, [BOB]), (LOGS, [])])
def test_a_group_grant_reaches_only_its_members(box, group, readers):
    box.must(ALICE, "PUT /k?acl", acl((group, "READ")))
    assert [who for who in (BOB, None) if box.may(who, "GET /k")] == readers


@parametrize("key", ["", "/k"])
def test_an_owner_without_grants_can_still_mend_the_acl(box, key):
    box.must(ALICE, f"PUT {key}?acl", acl())
    assert grants(box, key) == []
    box.must(ALICE, f"PUT {key}?acl", acl="private")
    assert grants(box, key) == [ALICES]


def test_a_grantee_cannot_take_ownership_by_naming_itself_the_owner(box):
    box.must(ALICE, "PUT /k?acl", grant_write_acp=TO_BOB)
    box.ask(BOB, "PUT /k?acl", acl(BOBS).replace(ALICE.canonical_id, BOB.canonical_id))
    assert box.must(ALICE, "GET /k?acl").text("ID") == ALICE.canonical_id


def test_making_ones_bucket_again_with_another_acl_is_a_conflict(box):
    assert box.ask(ALICE, "PUT", acl="public-read").status == 409
    assert grants(box) == [ALICES]


# Ownership


@parametrize(
    "setting, canned, owner, alice_reads",
    [
        ("ObjectWriter", None, BOB, False),
        ("ObjectWriter", "bucket-owner-read", BOB, True),
        ("ObjectWriter", "bucket-owner-full-control", BOB, True),
        ("BucketOwnerPreferred", None, BOB, False),
        ("BucketOwnerPreferred", "bucket-owner-full-control", ALICE, True),
        ("BucketOwnerEnforced", None, ALICE, True),
        ("BucketOwnerEnforced", "bucket-owner-full-control", ALICE, True),
    ],
)
def test_ownership_controls_decide_who_owns_an_upload(unmade, setting, canned, owner, alice_reads):
    unmade.must(ALICE, "PUT", object_ownership=setting)
    unmade.govern(allow("PutObject PutObjectAcl", "/*", to="bob"))
    unmade.must(BOB, "PUT /k", acl=canned)
    assert unmade.must(ALICE, "GET").texts("ID") == [owner.canonical_id]
    assert (unmade.may(ALICE, "GET /k"), unmade.may(BOB, "GET /k")) == (alice_reads, owner == BOB)
    assert unmade.may(ALICE, "DELETE /k")


def test_enforced_ownership_sets_acls_aside_until_it_is_lifted(box):
    assert_error(box.ask(ALICE, "GET ?ownershipControls"), 404, "OwnershipControlsNotFoundError")
    box.govern(allow("PutObject PutObjectAcl", "/*", to="bob"))
    box.must(BOB, "PUT /bobs", grant_read=f"id={CAROL.canonical_id}", grant_full_control=TO_BOB)
    box.must(ALICE, "PUT ?ownershipControls", ownership("BucketOwnerEnforced"))
    assert box.must(ALICE, "GET ?ownershipControls").text("ObjectOwnership") == "BucketOwnerEnforced"
    assert [who for who in (ALICE, BOB, CAROL) if box.may(who, "GET /bobs")] == [ALICE]
    assert grants(box, "/bobs") == [ALICES]
    box.must(ALICE, "DELETE ?ownershipControls")
    assert [who for who in (ALICE, BOB, CAROL) if box.may(who, "GET /bobs")] == [BOB, CAROL]


@parametrize("call", ["PUT ?acl", "PUT /k?acl", "PUT /k", "POST /k?uploads"])
def test_enforced_ownership_refuses_acls(box, call):
    box.must(ALICE, "PUT ?ownershipControls", ownership("BucketOwnerEnforced"))
    for options in {"acl": "public-read"}, {"grant_read": TO_BOB}:
        assert_error(box.ask(ALICE, call, **options), 400, "AccessControlListNotSupported")


def test_ownership_cannot_be_enforced_on_a_bucket_that_an_acl_shares(unmade):
    code, setting = "InvalidBucketAclWithObjectOwnership", "BucketOwnerEnforced"
    assert_error(unmade.ask(ALICE, "PUT", grant_read=TO_BOB, object_ownership=setting), 400, code)
    assert unmade.ask(ALICE, "HEAD").status == 404
    unmade.must(ALICE, "PUT", acl="public-read")
    assert_error(unmade.ask(ALICE, "PUT ?ownershipControls", ownership(setting)), 400, code)
    assert_error(unmade.ask(ALICE, "PUT ?ownershipControls", ownership("Nobody")), 400, "MalformedXML")


@parametrize("call", ["GET", "GET /k", "PUT /k", "DELETE /k", "GET ?acl", "POST /k?uploads"])
def test_a_request_that_expects_another_owner_is_refused(box, call):
    assert not box.may(ALICE, call, expected_bucket_owner=BOB.id)
    assert box.may(ALICE, call, expected_bucket_owner=ALICE.id)


def test_a_copy_may_expect_an_owner_of_its_source(box):
    for who in BOB, ALICE:
        options = {"copy_source": "example-bucket/k", "source_expected_bucket_owner": who.id}
        assert box.may(ALICE, "PUT /copy", **options) == (who == ALICE)


# Public access


BLOCKS = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"]


@parametrize("setting", BLOCKS)
def test_each_block_stops_one_thing_until_it_is_lifted(box, setting):
    policy = document(allow("GetObject", "/by-policy", to="*"))
    box.fill("by-policy").must(ALICE, "PUT ?policy", policy)
    box.must(ALICE, "PUT /k?acl", acl="public-read")
    box.must(ALICE, "PUT ?publicAccessBlock", public_access_block(setting))
    shown = box.must(ALICE, "GET ?publicAccessBlock")
    assert [name for name in BLOCKS if shown.text(name) != "false"] == [setting]
    probes = [(ALICE, "PUT ?acl", acl((SIGNED_IN, "READ_ACP"))), (None, "GET /k")]
    probes += [(ALICE, "PUT ?policy", policy), (None, "GET /by-policy")]
    assert [name for name, probe in zip(BLOCKS, probes, strict=True) if not box.may(*probe)] == [setting]
    box.must(ALICE, "DELETE ?publicAccessBlock")
    assert all(box.may(*probe) for probe in probes)
    assert_error(box.ask(ALICE, "GET ?publicAccessBlock"), 404, "NoSuchPublicAccessBlockConfiguration")


@parametrize("call", ["PUT ?acl", "PUT /k?acl", "PUT /k", "POST /k?uploads"])
def test_blocking_public_acls_leaves_named_grants_alone(box, call):
    box.must(ALICE, "PUT ?publicAccessBlock", public_access_block(*BLOCKS))
    assert not box.may(ALICE, call, acl="authenticated-read")
    assert not box.may(ALICE, call, grant_read=f'uri="{ANYONE}"')
    assert box.may(ALICE, call, grant_read=TO_BOB)


def test_an_ignored_grant_is_not_reported(box):
    box.must(ALICE, "PUT ?acl", acl="public-read")
    box.must(ALICE, "PUT ?publicAccessBlock", public_access_block("IgnorePublicAcls"))
    assert grants(box) == [ALICES]


def test_a_restricted_bucket_shuts_out_named_accounts_while_its_policy_is_public(box):
    box.must(ALICE, "PUT ?publicAccessBlock", public_access_block("RestrictPublicBuckets"))
    box.govern(allow("ListBucket", to="bob"))
    assert box.may(BOB, "GET")
    box.govern(allow("ListBucket", to="bob"), PUBLIC_READ)
    assert not box.may(BOB, "GET") and box.may(ALICE, "GET")


@parametrize(
    "to, when, public",
    [
        ("*", None, True),
        ({"AWS": "*"}, None, True),
        ("bob", None, False),
        ("*", {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}}, False),
        ("*", {"IpAddress": {"aws:SourceIp": "0.0.0.0/1"}}, True),
        ("*", {"NotIpAddress": {"aws:SourceIp": "192.0.2.0/24"}}, True),
        ("*", {"StringEquals": {"aws:PrincipalAccount": BOB.id}}, False),
        ("*", {"StringEqualsIfExists": {"aws:SourceAccount": BOB.id}}, True),
        ("*", {"StringLike": {"aws:PrincipalAccount": "*"}}, True),
        ("*", {"StringEquals": {"aws:Referer": "https://example.com/"}}, True),
    ],
)
def test_a_policy_is_public_unless_it_pins_the_caller(box, to, when, public):
    box.govern(allow("GetObject", "/*", to=to, when=when))
    assert box.must(ALICE, "GET ?policyStatus").text("IsPublic").lower() == str(public).lower()


@parametrize("key", ["aws:PrincipalAccount", "aws:userid"])
def test_a_policy_that_pins_the_caller_to_anonymous_is_public(box, key):
    statement = allow("GetObject", "/*", to="*", when={"StringEquals": {key: "anonymous"}})
    box.govern(statement)
    assert box.must(ALICE, "GET ?policyStatus").text("IsPublic").lower() == "true"
    box.must(ALICE, "PUT ?publicAccessBlock", public_access_block("BlockPublicPolicy"))
    assert not box.may(ALICE, "PUT ?policy", document(statement))


def test_defaults_give_a_new_bucket_amazons_present_settings(tmp_path):
    defaults = '[defaults]\nblock_public_access = true\nobject_ownership = "BucketOwnerEnforced"\n'
    with Site(tmp_path, tables=defaults) as site:
        box = site.bucket().fill("k")
        assert [box.must(ALICE, "GET ?publicAccessBlock").text(name) for name in BLOCKS] == ["true"] * 4
        assert_error(box.ask(ALICE, "PUT /k", grant_read=TO_BOB), 400, "AccessControlListNotSupported")
        assert not box.may(ALICE, "PUT ?policy", document(PUBLIC_READ))
        box.must(ALICE, "DELETE ?publicAccessBlock")
        box.govern(PUBLIC_READ)
        assert box.may(None, "GET /k")
