"""The uses of policies that Amazon's S3 user guide walks through, and the templates in `policies/`.

Each case is a policy and the requests that it must allow (`yes`) and refuse (`no`).
"""

import json

import pytest
from harness import ALICE, BOB
from harness.access import (
    ARN,
    BEHIND_PROXY,
    CAROL,
    TEMPLATES,
    Site,
    allow,
    command,
    deny,
    iam,
    tagging,
    user,
)

INES, OMAR = user("alice/ines"), user("bob/omar")
HOLDER = "the user who holds the policy"
KEYS = "k", "open/k", "home/ines/k", "home/omar/k"
KMS_KEY = f"arn:aws:kms:eu-west-1:{ALICE.id}:key/ledger"
OWNER_GRANT = f"id={ALICE.canonical_id}"
FULL = "bucket-owner-full-control"


def yes(*request, **options):
    return True, request, options


def no(*request, **options):
    return False, request, options


def via(**forwarded):
    return {"headers": {f"x-forwarded-{name.rstrip('_')}": value for name, value in forwarded.items()}}


def equal(key, value, operator="StringEquals"):
    return {operator: {key: value}}


def template(name):
    return json.loads((TEMPLATES / f"{name}.json").read_text())["Statement"]


def region(name):
    constraint = f"<LocationConstraint>{name}</LocationConstraint>"
    return f"<CreateBucketConfiguration>{constraint}</CreateBucketConfiguration>"


def delivery(service, **conditions):
    statement = allow("PutObject", "/*", to={"Service": f"{service}.amazonaws.com"}, when=conditions or None)
    return [statement], no(BOB, "PUT /new", acl=FULL), no(None, "PUT /new"), no(INES, "PUT /new")


BUCKET_POLICIES = {
    "uploads-must-name-a-kms-key": (
        [
            deny(
                "PutObject",
                to="*",
                when=equal("s3:x-amz-server-side-encryption-aws-kms-key-id", "true", "Null"),
            )
        ],
        no(ALICE, "PUT /new"),
        yes(ALICE, "GET /k"),
    ),
    "uploads-must-name-one-kms-key": (
        [
            deny(
                "PutObject",
                to="*",
                when=equal("s3:x-amz-server-side-encryption-aws-kms-key-id", KMS_KEY, "ArnNotEqualsIfExists"),
            )
        ],
        no(ALICE, "PUT /new"),
        no(
            ALICE,
            "PUT /new",
            server_side_encryption="aws:kms",
            server_side_encryption_aws_kms_key_id=f"{KMS_KEY}2",
        ),
    ),
    "several-accounts-upload-if-they-publish": (
        [
            allow(
                "PutObject PutObjectAcl",
                to={"AWS": [iam("bob"), iam("carol")]},
                when=equal("s3:x-amz-acl", "public-read"),
            )
        ],
        yes(BOB, "PUT /b", acl="public-read"),
        yes(CAROL, "PUT /c", acl="public-read"),
        yes(None, "GET /c"),
        no(BOB, "PUT /b", acl="private"),
        no(BOB, "PUT /b"),
    ),
    "an-uploader-must-hand-over-control": (
        [allow("PutObject", to={"AWS": BOB.id}, when=equal("s3:x-amz-acl", FULL))],
        yes(BOB, "PUT /new", acl=FULL),
        yes(ALICE, "GET /new"),
        no(BOB, "PUT /new"),
    ),
    "an-uploader-must-hand-over-control-by-grant": (
        [allow("PutObject", to="bob/omar", when=equal("s3:x-amz-grant-full-control", OWNER_GRANT))],
        yes(OMAR, "PUT /new", grant_full_control=OWNER_GRANT),
        no(OMAR, "PUT /new", grant_read=OWNER_GRANT),
    ),
    "reading-needs-a-tag-on-the-object": (
        [
            allow(
                "GetObject GetObjectVersion",
                to="alice/ines",
                when=equal("s3:ExistingObjectTag/stage", "live"),
            )
        ],
        no(INES, "GET /k"),
        yes(ALICE, "PUT /k?tagging", tagging([("stage", "draft")])),
        no(INES, "GET /k"),
        yes(ALICE, "PUT /k?tagging", tagging([("stage", "live")])),
        yes(INES, "GET /k"),
    ),
    "tagging-needs-one-of-some-keys": (
        [
            allow(
                "PutObjectTagging",
                to="alice/ines",
                when=equal("s3:RequestObjectTagKeys", ["a", "b"], "ForAnyValue:StringEquals"),
            )
        ],
        yes(INES, "PUT /k?tagging", tagging([("a", "1"), ("z", "1")])),
        no(INES, "PUT /k?tagging", tagging([("z", "1")])),
        no(INES, "PUT /k?tagging", tagging([])),
    ),
    "tagging-is-held-to-some-keys": (
        [
            allow(
                "PutObjectTagging",
                to="alice/ines",
                when=equal("s3:RequestObjectTagKeys", ["a", "b"], "ForAllValues:StringEquals"),
            )
        ],
        yes(INES, "PUT /k?tagging", tagging([("a", "1")])),
        no(INES, "PUT /k?tagging", tagging([("a", "1"), ("z", "1")])),
    ),
    "tagging-needs-a-value": (
        [allow("PutObjectTagging", to="alice/ines", when=equal("s3:RequestObjectTag/team", "maps"))],
        yes(INES, "PUT /k?tagging", tagging([("team", "maps")])),
        no(INES, "PUT /k?tagging", tagging([("team", "sales")])),
    ),
    "an-upload-needs-a-tag": (
        [allow("PutObject", to="alice/ines", when=equal("s3:RequestObjectTag/team", "maps"))],
        yes(INES, "PUT /new", tagging="team=maps"),
        no(INES, "PUT /new", tagging="team=sales"),
        no(INES, "PUT /new"),
    ),
    "two-families-of-address-with-a-hole": (
        [
            allow(
                to="*",
                when=equal("aws:SourceIp", ["198.51.100.0/24", "2001:DB8:A::/48"], "IpAddress")
                | equal("aws:SourceIp", "2001:DB8:A:B::/64", "NotIpAddress"),
            )
        ],
        yes(None, "GET /k", **via(for_="198.51.100.4")),
        yes(None, "GET /k", **via(for_="2001:db8:a::4")),
        no(None, "GET /k", **via(for_="2001:db8:a:b::4")),
        no(None, "GET /k", **via(for_="192.0.2.4")),
    ),
    "links-from-ones-own-site": (
        [allow("GetObject", to="*", when=equal("aws:Referer", "https://shop.example/*", "StringLike"))],
        yes(None, "GET /k", headers={"referer": "https://shop.example/cart"}),
        no(None, "GET /k", headers={"referer": "https://other.example/"}),
        no(None, "GET /k"),
    ),
    "a-user-browses-down-to-her-folder": (
        [
            allow(
                "ListBucket",
                to="alice/ines",
                when={"StringEquals": {"s3:prefix": ["", "home/"], "s3:delimiter": "/"}},
            ),
            allow("ListBucket", to="alice/ines", when=equal("s3:prefix", "home/ines/*", "StringLike")),
            allow("*", "/home/ines/*", to="alice/ines"),
        ],
        yes(INES, "GET ?prefix=&delimiter=/"),
        yes(INES, "GET ?prefix=home/&delimiter=/"),
        yes(INES, "GET ?prefix=home/ines/"),
        yes(INES, "PUT /home/ines/new"),
        no(INES, "GET ?prefix=home/"),
        no(INES, "GET ?prefix=home/omar/&delimiter=/"),
        no(INES, "GET /home/omar/k"),
    ),
    "a-folder-needs-a-second-factor": (
        [
            allow("GetObject", to="*"),
            deny("*", "/home/*", to="*", when=equal("aws:MultiFactorAuthAge", True, "Null")),
        ],
        yes(None, "GET /k"),
        no(ALICE, "GET /home/ines/k"),
    ),
    "copies-come-from-one-folder": (
        [
            allow("GetObject PutObject", to="alice/ines"),
            deny(
                "PutObject",
                to="alice/ines",
                when=equal("s3:x-amz-copy-source", "example-bucket/open/*", "StringNotLike"),
            ),
        ],
        yes(INES, "PUT /new", copy_source="example-bucket/open/k"),
        yes(INES, "PUT /new", copy_source="/example-bucket/%6Fpen/k"),
        no(INES, "PUT /new", copy_source="example-bucket/k"),
        no(INES, "PUT /new"),
    ),
    "one-version-only": (
        [allow("GetObjectVersion", "/k", to="alice/ines", when=equal("s3:VersionId", "null"))],
        yes(INES, "GET /k?versionId=null"),
        no(INES, "GET /k"),
    ),
    "one-storage-class-only": (
        [allow("PutObject", to="alice/ines", when=equal("s3:x-amz-storage-class", "STANDARD"))],
        yes(INES, "PUT /new", storage_class="STANDARD"),
        no(INES, "PUT /new", storage_class="STANDARD_IA"),
    ),
    "short-pages-only": (
        [allow("ListBucket", to="bob", when=equal("s3:max-keys", "25", "NumericLessThanEquals"))],
        yes(BOB, "GET ?max-keys=25"),
        no(BOB, "GET ?max-keys=26"),
        no(BOB, "GET"),
    ),
    "writes-must-be-conditional": (
        [allow("PutObject", to="alice/ines", when=equal("s3:if-none-match", "false", "Null"))],
        yes(INES, "PUT /new", headers={"if-none-match": "*"}),
        no(INES, "PUT /k"),
    ),
    "log-delivery-admits-no-person": delivery(
        "logging.s3", StringEquals={"aws:SourceAccount": ALICE.id}, ArnLike={"aws:SourceArn": f"{ARN}-source"}
    ),
    "report-delivery-admits-no-person": delivery("s3", StringEquals={"s3:x-amz-acl": FULL}),
    "a-cdn-identity-admits-no-person": (
        [allow("GetObject", to={"AWS": "arn:aws:iam::cloudfront:user/CloudFront Origin Access Identity E1"})],
        no(BOB, "GET /k"),
        no(None, "GET /k"),
    ),
    "public-read.json": (
        template("public-read"),
        yes(None, "GET /k"),
        no(None, "GET"),
        no(None, "PUT /k"),
        no(BOB, "GET /k?acl"),
    ),
    "address-allow-list.json": (
        template("address-allow-list"),
        yes(ALICE, "GET /k", **via(for_="192.0.2.200")),
        no(ALICE, "GET /k", **via(for_="192.0.3.1")),
        no(ALICE, "GET"),
        no(None, "GET /k", **via(for_="192.0.2.200")),
    ),
    "tls-only.json": (
        template("tls-only"),
        yes(ALICE, "GET /k", **via(proto="https")),
        no(ALICE, "GET /k", **via(proto="http")),
        no(ALICE, "GET"),
        no(None, "GET /k", **via(proto="https")),
    ),
    "drop-box.json": (
        template("drop-box"),
        yes(None, "PUT /incoming/new"),
        yes(ALICE, "GET /incoming/new"),
        no(None, "GET /incoming/new"),
        no(None, "DELETE /incoming/new"),
        no(None, "PUT /incoming/published", acl="public-read"),
        no(None, "PUT /incoming/copy", copy_source="example-bucket/k"),
        no(None, "PUT /k"),
        no(None, "GET"),
    ),
    "cross-account.json": (
        template("cross-account"),
        yes(BOB, "GET"),
        yes(OMAR, "GET /k"),
        no(BOB, "PUT /k"),
        no(CAROL, "GET /k"),
    ),
}

USER_POLICIES = {
    "one-bucket": (
        [
            allow("ListAllMyBuckets", "*"),
            allow("ListBucket GetBucketLocation", ""),
            allow("*Object *ObjectAcl", "/*"),
        ],
        yes(HOLDER, "GET ^/"),
        yes(HOLDER, "GET ?location"),
        yes(HOLDER, "PUT /new", acl="private"),
        yes(HOLDER, "DELETE /new"),
        no(HOLDER, "GET ?acl"),
        no(HOLDER, "PUT ^/another-bucket"),
    ),
    "a-folder-by-name": (
        [allow("PutObject GetObject DeleteObject", "/${aws:username}/*")],
        yes(HOLDER, "PUT /ines/new"),
        yes(HOLDER, "GET /ines/new"),
        no(HOLDER, "PUT /omar/new"),
        no(HOLDER, "PUT /%24%7Baws:username%7D/new"),
        no(HOLDER, "GET ^/"),
    ),
    "a-shared-folder-to-read": (
        [allow("GetObject GetObjectVersion", "/open/*")],
        yes(HOLDER, "GET /open/k"),
        no(HOLDER, "PUT /open/k"),
        no(HOLDER, "GET /k"),
    ),
    "a-partner-is-fenced-into-a-folder": (
        [allow("PutObject", "/from-partner/*"), deny(Resource=None, NotResource=f"{ARN}/from-partner/*")],
        yes(HOLDER, "PUT /from-partner/new"),
        no(HOLDER, "GET /from-partner/new"),
        yes(ALICE, "PUT /k?acl", acl="public-read"),
        no(HOLDER, "GET /k"),
    ),
    "only-ones-own-accounts-buckets": (
        [allow("*", "*"), deny("*", "*", when=equal("aws:ResourceAccount", ALICE.id, "StringNotEquals"))],
        yes(BOB, "PUT ^/bobs-bucket", acl="public-read"),
        yes(HOLDER, "GET"),
        no(HOLDER, "GET ^/bobs-bucket"),
    ),
    "buckets-in-one-region": (
        [
            allow(
                "CreateBucket",
                "arn:aws:s3:::*",
                when=equal("s3:LocationConstraint", "eu-north-1", "StringLike"),
            )
        ],
        yes(HOLDER, "PUT ^/north", region("eu-north-1")),
        yes(ALICE, "GET ^/north"),
        no(HOLDER, "PUT ^/west", region("eu-west-1")),
        no(HOLDER, "PUT ^/anywhere"),
    ),
    "read-only.json": (
        template("read-only"),
        yes(HOLDER, "GET"),
        yes(HOLDER, "GET /k"),
        no(HOLDER, "PUT /k"),
        no(HOLDER, "DELETE /k"),
    ),
    "home-prefix.json": (
        template("home-prefix"),
        yes(HOLDER, "GET ?prefix=home/ines/"),
        yes(HOLDER, "PUT /home/ines/new"),
        yes(HOLDER, "GET /home/ines/k"),
        yes(HOLDER, "DELETE /home/ines/k"),
        no(HOLDER, "GET ?prefix=home/"),
        no(HOLDER, "GET /home/omar/k"),
        no(HOLDER, "PUT /home/ines2/k"),
    ),
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    users = {"alice/ines": [], "bob/omar": [allow("*", "*")]}
    with Site(tmp_path_factory.mktemp("examples"), users=users, settings=BEHIND_PROXY) as running:
        yield running


def wrong_decisions(box, requests):
    return [
        (call, options, f"expected allowed={expected}")
        for expected, (who, call, *body), options in requests
        if box.may(INES if who == HOLDER else who, call, *body, **options) != expected
    ]


@pytest.mark.parametrize("name", BUCKET_POLICIES)
def test_a_bucket_policy_decides_as_documented(site, name):
    statements, *requests = BUCKET_POLICIES[name]
    box = site.bucket().fill(*KEYS)
    box.govern(*statements)
    assert wrong_decisions(box, requests) == []


@pytest.mark.parametrize("name", USER_POLICIES)
def test_a_user_policy_decides_as_documented(tmp_path, name):
    statements, *requests = USER_POLICIES[name]
    with Site(tmp_path, users={"alice/ines": statements}) as site:
        assert wrong_decisions(site.example.fill(*KEYS), requests) == []


@pytest.mark.parametrize("name", sorted({path.name for path in TEMPLATES.glob("*.json")} - {"schema.json"}))
def test_every_template_is_valid_explained_and_tried_above(name):
    done = command("policy", "check", TEMPLATES / name)
    assert done.returncode == 0, done
    assert ("warning:" in done.stdout + done.stderr) == (name in ("public-read.json", "drop-box.json"))
    assert name in BUCKET_POLICIES | USER_POLICIES and name in (TEMPLATES / "README.md").read_text()
