"""Every operation in the product's table is closed to outsiders."""

import re

from disks import snapshot
from harness import ALICE, BOB, sign_v4
from harness.access import (
    Site,
    allow,
    completion,
    deletion,
    document,
    iam,
    ownership,
    public_access_block,
    tagging,
)
from harness.gateway import CHECKOUT

TAGS = tagging([("changed", "yes")])
PAYER = "<RequestPaymentConfiguration><Payer>Requester</Payer></RequestPaymentConfiguration>"
COPY = {"copy_source": "example-bucket/k"}
ORIGIN = "https://alice.test"


def nested(path, *content):
    """`nested("A/B", "c")` is `<A><B>c</B></A>`."""
    outer, _, rest = path.partition("/")
    return f"<{outer}>{nested(rest, *content) if rest else ''.join(content)}</{outer}>"


def cors(origin):
    return nested(
        "CORSConfiguration/CORSRule", nested("AllowedOrigin", origin), nested("AllowedMethod", "GET")
    )


def website(index):
    return nested("WebsiteConfiguration/IndexDocument/Suffix", index)


def lifecycle(days):
    rule = "<Filter/><Status>Enabled</Status>", nested("Expiration/Days", days)
    return nested("LifecycleConfiguration/Rule", *rule)


def retention(year):
    return nested(
        "Retention", "<Mode>GOVERNANCE</Mode>", nested("RetainUntilDate", f"{year}-01-01T00:00:00Z")
    )


VERSIONING = nested("VersioningConfiguration/Status", "Enabled")
LOCK = nested("ObjectLockConfiguration/ObjectLockEnabled", "Enabled")
LOGGING = nested(
    "BucketLoggingStatus/LoggingEnabled", nested("TargetBucket", "example-bucket"), "<TargetPrefix/>"
)
ENCRYPTION = nested(
    "ServerSideEncryptionConfiguration/Rule/ApplyServerSideEncryptionByDefault/SSEAlgorithm", "AES256"
)
ELSEWHERE = "arn:aws:s3:::elsewhere"
REPLICATION = nested(
    "ReplicationConfiguration",
    nested("Role", iam("alice/any", "role")),
    nested(
        "Rule", "<Prefix>copied/</Prefix><Status>Enabled</Status>", nested("Destination/Bucket", ELSEWHERE)
    ),
)
TABLE = nested(
    "MetadataTableConfiguration/S3TablesDestination",
    nested("TableBucketArn", ELSEWHERE),
    "<TableName>changes</TableName>",
)
QUERY = nested(
    "SelectObjectContentRequest",
    "<Expression>SELECT * FROM S3Object</Expression><ExpressionType>SQL</ExpressionType>",
    "<InputSerialization><CSV/></InputSerialization><OutputSerialization><CSV/></OutputSerialization>",
)
# The configurations that go by ids: each one's subresource, and what it holds beside its id.
NAMED = {
    "Analytics": ("analytics", "<StorageClassAnalysis/>"),
    "Metrics": ("metrics", ""),
    "IntelligentTiering": (
        "intelligent-tiering",
        "<Status>Enabled</Status>"
        + nested("Tiering", "<Days>90</Days><AccessTier>ARCHIVE_ACCESS</AccessTier>"),
    ),
    "Inventory": (
        "inventory",
        "<IsEnabled>false</IsEnabled><IncludedObjectVersions>All</IncludedObjectVersions>"
        + nested("Schedule/Frequency", "Daily")
        + nested("Destination/S3BucketDestination", nested("Bucket", ELSEWHERE), "<Format>CSV</Format>"),
    ),
}


def call(line, body="", **options):
    return lambda box, who: box.ask(who, line.format(upload=box.upload), body, **options)


def complete(box, who):
    return box.ask(who, f"POST /k?uploadId={box.upload}", completion(box.part))


def form(box, who):
    fields = box.gateway.client(who).generate_presigned_post(box.name, "k")["fields"] if who else {"key": "k"}
    parts = [
        f'--edge\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n'
        for name, value in (fields | {"file": "new"}).items()
    ]
    body, kind = "".join(parts) + "--edge--\r\n", "multipart/form-data; boundary=edge"
    return box.gateway.call("POST", f"/{box.name}", {"content-type": kind}, body.encode(), account=None)


def preflight(box, who):
    """Browsers sign no preflight, so an outsider here is an origin that the bucket's rules do not name."""
    origin = ORIGIN if who == ALICE else "https://outsider.test"
    return box.ask(None, "OPTIONS /k", headers={"origin": origin, "access-control-request-method": "GET"})


def sts(action):
    def send(box, who):
        headers = {"content-type": "application/x-www-form-urlencoded"}
        request = box.gateway.request("POST", "/", headers, f"Version=2011-06-15&Action={action}".encode())
        return box.gateway.send(sign_v4(request, who, service="sts") if who else request)

    return send


def put_named(kind, name):
    subresource, content = NAMED[kind]
    return call(f"PUT ?{subresource}&id={name}", nested(f"{kind}Configuration", nested("Id", name), content))


def named_calls(kind):
    subresource, _ = NAMED[kind]
    return {
        f"GetBucket{kind}Configuration": call(f"GET ?{subresource}&id=kept"),
        f"ListBucket{kind}Configurations": call(f"GET ?{subresource}"),
        f"PutBucket{kind}Configuration": put_named(kind, "added"),
        f"DeleteBucket{kind}Configuration": call(f"DELETE ?{subresource}&id=kept"),
    }


# Any account may do these for itself.
ACCOUNT_CALLS = {
    "ListBuckets": call("GET ^/"),
    "ListDirectoryBuckets": call("GET ^/?max-directory-buckets=9"),
    "WriteGetObjectResponse": call(
        "POST ^/WriteGetObjectResponse", request_route="gateway", request_token="0"
    ),
    "CreateBucket": call("PUT ^/another-bucket"),
    "AssumeRole": sts(f"AssumeRole&RoleSessionName=job&RoleArn={iam('alice/any', 'role')}"),
    "GetSessionToken": sts("GetSessionToken"),
    "GetCallerIdentity": sts("GetCallerIdentity"),
}
CALLS = ACCOUNT_CALLS | {
    "HeadBucket": call("HEAD"),
    "DeleteBucket": call("DELETE"),
    "GetBucketLocation": call("GET ?location"),
    "GetBucketVersioning": call("GET ?versioning"),
    "PutBucketVersioning": call("PUT ?versioning", VERSIONING),
    "GetObjectLockConfiguration": call("GET ?object-lock"),
    "PutObjectLockConfiguration": call("PUT ?object-lock", LOCK),
    "GetBucketCors": call("GET ?cors"),
    "PutBucketCors": call("PUT ?cors", cors("*")),
    "DeleteBucketCors": call("DELETE ?cors"),
    "PreflightRequest": preflight,
    "GetBucketWebsite": call("GET ?website"),
    "PutBucketWebsite": call("PUT ?website", website("changed")),
    "DeleteBucketWebsite": call("DELETE ?website"),
    "GetBucketLifecycleConfiguration": call("GET ?lifecycle"),
    "PutBucketLifecycleConfiguration": call("PUT ?lifecycle", lifecycle("1")),
    "DeleteBucketLifecycle": call("DELETE ?lifecycle"),
    "GetBucketNotificationConfiguration": call("GET ?notification"),
    "PutBucketNotificationConfiguration": call("PUT ?notification", "<NotificationConfiguration/>"),
    "GetBucketLogging": call("GET ?logging"),
    "PutBucketLogging": call("PUT ?logging", LOGGING),
    "GetBucketAcl": call("GET ?acl"),
    "PutBucketAcl": call("PUT ?acl", grant_full_control=f"id={BOB.canonical_id}"),
    "GetBucketPolicy": call("GET ?policy"),
    "PutBucketPolicy": call("PUT ?policy", document(allow(to="bob"))),
    "DeleteBucketPolicy": call("DELETE ?policy"),
    "GetBucketPolicyStatus": call("GET ?policyStatus"),
    "GetBucketTagging": call("GET ?tagging"),
    "PutBucketTagging": call("PUT ?tagging", TAGS),
    "DeleteBucketTagging": call("DELETE ?tagging"),
    "GetBucketOwnershipControls": call("GET ?ownershipControls"),
    "PutBucketOwnershipControls": call("PUT ?ownershipControls", ownership("BucketOwnerEnforced")),
    "DeleteBucketOwnershipControls": call("DELETE ?ownershipControls"),
    "GetPublicAccessBlock": call("GET ?publicAccessBlock"),
    "PutPublicAccessBlock": call("PUT ?publicAccessBlock", public_access_block("IgnorePublicAcls")),
    "DeletePublicAccessBlock": call("DELETE ?publicAccessBlock"),
    "GetBucketRequestPayment": call("GET ?requestPayment"),
    "PutBucketRequestPayment": call("PUT ?requestPayment", PAYER),
    "GetBucketEncryption": call("GET ?encryption"),
    "PutBucketEncryption": call("PUT ?encryption", ENCRYPTION),
    "DeleteBucketEncryption": call("DELETE ?encryption"),
    "GetBucketReplication": call("GET ?replication"),
    "PutBucketReplication": call("PUT ?replication", REPLICATION.replace("copied/", "changed/")),
    "DeleteBucketReplication": call("DELETE ?replication"),
    "GetBucketAccelerateConfiguration": call("GET ?accelerate"),
    "PutBucketAccelerateConfiguration": call(
        "PUT ?accelerate", nested("AccelerateConfiguration/Status", "Enabled")
    ),
    "CreateBucketMetadataTableConfiguration": call("POST ?metadataTable", TABLE),
    "GetBucketMetadataTableConfiguration": call("GET ?metadataTable"),
    "DeleteBucketMetadataTableConfiguration": call("DELETE ?metadataTable"),
    **{name: send for kind in NAMED for name, send in named_calls(kind).items()},
    "CreateSession": call("GET ?session"),
    "ListObjects": call("GET"),
    "ListObjectsV2": call("GET ?list-type=2"),
    "ListObjectVersions": call("GET ?versions"),
    "ListMultipartUploads": call("GET ?uploads"),
    "DeleteObjects": call("POST ?delete", deletion("k")),
    "PurgeCache": call("POST ?purge&key=k"),
    "PostObject": form,
    "GetObject": call("GET /k"),
    "HeadObject": call("HEAD /k"),
    "GetObjectAttributes": call("GET /k?attributes", object_attributes="ETag"),
    "GetObjectTorrent": call("GET /k?torrent"),
    "SelectObjectContent": call("POST /k?select&select-type=2", QUERY),
    "RestoreObject": call("POST /archived?restore", nested("RestoreRequest/Days", "1")),
    "PutObject": call("PUT /k", "new"),
    "CopyObject": call("PUT /copy", **COPY),
    "DeleteObject": call("DELETE /k"),
    "GetObjectAcl": call("GET /k?acl"),
    "PutObjectAcl": call("PUT /k?acl", acl="public-read"),
    "GetObjectTagging": call("GET /k?tagging"),
    "PutObjectTagging": call("PUT /k?tagging", TAGS),
    "DeleteObjectTagging": call("DELETE /k?tagging"),
    "GetObjectRetention": call("GET /k?retention"),
    "PutObjectRetention": call("PUT /k?retention", retention(2101)),
    "GetObjectLegalHold": call("GET /k?legal-hold"),
    "PutObjectLegalHold": call("PUT /k?legal-hold", nested("LegalHold/Status", "OFF")),
    "CreateMultipartUpload": call("POST /k?uploads"),
    "UploadPart": call("PUT /k?partNumber=1&uploadId={upload}", "new"),
    "UploadPartCopy": call("PUT /k?partNumber=1&uploadId={upload}", **COPY),
    "CompleteMultipartUpload": complete,
    "AbortMultipartUpload": call("DELETE /k?uploadId={upload}"),
    "ListParts": call("GET /k?uploadId={upload}"),
}


def furnished(site):
    """A private bucket with one of everything that a call could read, replace or delete."""
    box = site.bucket()
    box.must(ALICE, "PUT ?versioning", VERSIONING)
    box.must(ALICE, "PUT ?object-lock", LOCK)
    box.must(ALICE, "PUT /k", "private", tagging="kept=yes", object_lock_legal_hold="ON")
    box.must(ALICE, "PUT /k?retention", retention(2100))
    box.must(ALICE, "PUT ?cors", cors(ORIGIN))
    box.must(ALICE, "PUT ?website", website("kept"))
    box.must(ALICE, "PUT ?lifecycle", lifecycle("365"))
    box.must(ALICE, "PUT ?tagging", tagging([("kept", "yes")]))
    box.must(ALICE, "PUT ?ownershipControls", ownership("ObjectWriter"))
    box.must(ALICE, "PUT ?publicAccessBlock", public_access_block("BlockPublicPolicy"))
    box.govern(allow(to="alice"), allow("PutObject", "/*", to={"Service": "logging.s3.amazonaws.com"}))
    box.must(ALICE, "PUT /archived", "private", storage_class="GLACIER")
    box.must(ALICE, "PUT ?encryption", ENCRYPTION)
    box.must(ALICE, "PUT ?replication", REPLICATION)
    box.must(ALICE, "POST ?metadataTable", TABLE)
    box.upload = box.must(ALICE, "POST /k?uploads").text("UploadId")
    box.part = box.must(ALICE, f"PUT /k?partNumber=1&uploadId={box.upload}", "part")
    for kind in NAMED:
        assert put_named(kind, "kept")(box, ALICE).status == 200
    return box


def test_outsiders_are_refused_every_operation_on_a_private_bucket_and_change_nothing(tmp_path):
    source = (CHECKOUT / "src/model/operation.rs").read_text()
    table = re.search(r"^operations! \{$(.*?)^\}", source, re.M | re.S)[1]
    names = re.findall(r"^\s*(\w+)\s", table, re.M)
    assert sorted(names) == sorted(CALLS), "each row of the operation table needs a call here"
    with Site(tmp_path) as site:
        site.example.must(ALICE, "PUT ^/elsewhere")
        site.example.must(ALICE, "PUT ^/elsewhere?versioning", VERSIONING)
        box = furnished(site)

        def state():
            reads = [name for name in names if re.match("Get(?!Session|ObjectTorrent)|List", name)]
            bodies = {name: CALLS[name](box, ALICE).body for name in reads if name != "GetCallerIdentity"}
            return bodies, snapshot(site.root)

        before, admitted = state(), []
        for name in names:
            for who in [None] if name in ACCOUNT_CALLS else [None, BOB]:
                if (response := CALLS[name](box, who)).status != 403:
                    admitted.append((name, who and who.name, response))
        assert admitted == []
        assert state() == before

        # The refusals mean something only if each call is a sound request for the operation of its name.
        answers = {}
        for name in names:
            answers[name] = CALLS[name](box, ALICE)
            if answers[name].status >= 300:
                # An earlier call may have taken away what this one needs.
                box = furnished(site)
                answers[name] = CALLS[name](box, ALICE)
        failed = {name: answer.text("Code") for name, answer in answers.items() if answer.status >= 300}
        # This bucket is not empty, cached or a directory bucket, and has its table. BitTorrent is off, and no
        # request waits for a transform.
        assert failed == {
            "DeleteBucket": "BucketNotEmpty",
            "PurgeCache": "InvalidRequest",
            "CreateSession": "InvalidRequest",
            "CreateBucketMetadataTableConfiguration": "InvalidBucketState",
            "GetObjectTorrent": "NotImplemented",
            "WriteGetObjectResponse": "ValidationError",
        }
        assert [name for name in names if name not in site.logged(answers[name])[-1].values()] == []
