"""The SOAP API, through zeep and as raw bytes. BUCKETGATE_DIME_MIB sets the size of the DIME round trip."""

import base64
import hashlib
import hmac
import io
import itertools
import os
import re
import struct
from datetime import UTC, datetime, timedelta
from http.client import HTTPResponse
from pathlib import Path

import pytest
import requests
import zeep
from harness import ALICE, BOB, Response, temporary_files, wait_until
from harness.access import allow, deny
from harness.tls import Authority, TlsSite
from lxml import etree

MIB = 1 << 20
ROUND_TRIP_MIB = int(os.environ.get("BUCKETGATE_DIME_MIB", 64))
ON = "[soap]\nenabled = true\n"
S3 = "{http://s3.amazonaws.com/doc/2006-03-01/}"
ENVELOPE = "http://schemas.xmlsoap.org/soap/envelope/"
EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers"
INLINE = {"GetMetadata": True, "GetData": True, "InlineData": True}
ATTACHED = {"GetMetadata": "true", "GetData": "true", "InlineData": "false"}
PAST, FUTURE = datetime(2006, 3, 1, tzinfo=UTC), datetime.now(UTC) + timedelta(days=1)
BEGINS, ENDS, CONTINUES = 4, 2, 1


def proof(operation, who=ALICE, skew=0):
    if not who:
        return {}
    time = (datetime.now(UTC) + timedelta(seconds=skew)).strftime("%Y-%m-%dT%H:%M:%S.183Z")
    digest = hmac.digest(who.secret_key.encode(), f"AmazonS3{operation}{time}".encode(), "sha1")
    signature = base64.b64encode(digest).decode()
    return {"AWSAccessKeyId": who.access_key, "Timestamp": time, "Signature": signature}


class Toolkit:
    """zeep, which knows only the WSDL. Each answer must also be valid by the WSDL's schema."""

    def __init__(self, endpoint, root=None):
        session = requests.Session()
        session.trust_env, session.verify = False, str(root) if root else True
        session.hooks["response"].append(lambda response, **_: setattr(self, "last", response.content))
        self.client = zeep.Client(f"{endpoint.url}/soap?wsdl", transport=zeep.Transport(session=session))
        self.schema = etree.XMLSchema(etree.XML(etree.tostring(etree.XML(self.last).find(".//{*}schema"))))
        self.called = set()

    def __call__(self, operation, who=ALICE, **elements):
        self.called.add(operation)
        answer = self.client.service[operation](**proof(operation, who) | elements)
        self.schema.assertValid(etree.XML(self.last).find("{*}Body")[0])
        return answer

    def fault(self, *arguments, **elements):
        with pytest.raises(zeep.exceptions.Fault) as caught:
            self(*arguments, **elements)
        return caught.value.code.removeprefix("soapenv:Client.")

    def grants(self, *grants):
        """Each is a grantee's type, its one value, and a permission."""
        make = self.client.get_type
        return {"Grant": [{"Grantee": make(S3 + kind)(name), "Permission": to} for kind, name, to in grants]}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("soap")
    with TlsSite(directory, Authority(directory), tables=ON) as running:
        yield running


@pytest.fixture(scope="module")
def soap(site):
    return Toolkit(site.tls, site.tls.root)


@pytest.fixture
def box(site):
    return site.bucket()


def envelope(operation, who=ALICE, **elements):
    """In the namespace of the API reference's samples. Values go in unescaped."""
    content = "".join(f"<{name}>{text}</{name}>" for name, text in (elements | proof(operation, who)).items())
    call = f'<{operation} xmlns="http://doc.s3.amazonaws.com/2006-03-01">{content}</{operation}>'
    return f'<e:Envelope xmlns:e="{ENVELOPE}"><e:Header/><e:Body>{call}</e:Body></e:Envelope>'.encode()


def post(endpoint, body, kind="text/xml"):
    return endpoint.call("POST", "/soap", {"content-type": kind}, body, account=None)


def fault(response):
    assert response.status == 500, response
    return response.text("faultcode").removeprefix("soapenv:Client.")


def record(flags, data, kind=b"application/octet-stream", version=1):
    """Without a `kind`, it continues the record before it."""
    form = 2 if kind.startswith(b"http:") else 1 if kind else 0
    header = struct.pack(">BBHHHI", version << 3 | flags, form << 4, 0, 0, len(kind), len(data))
    return header + b"".join(field + bytes(-len(field) % 4) for field in (kind, data))


def records(stream):
    """The flags and data of each record of a whole message."""
    flags = 0
    while not flags & ENDS:
        flags, _, *lengths = struct.unpack(">BBHHHI", stream.read(12))
        assert flags >> 3 == 1
        yield flags & 7, [stream.read(length + -length % 4)[:length] for length in lengths][-1]
    assert stream.read() == b""


def put_record(box, length, flags=BEGINS):
    message = envelope("PutObject", Bucket=box.name, Key="k", ContentLength=length)
    return record(flags, message, ENVELOPE.encode())


def test_soap_is_off_by_default(gateway):
    assert gateway.call("GET", "/soap?wsdl", account=None).text("Code") == "NotImplemented"
    answer = post(gateway, envelope("ListAllMyBuckets"))
    assert 400 <= answer.status < 500 and answer.text("faultcode") is None


def test_zeep_runs_every_operation_and_rest_reads_what_it_wrote(site):
    soap, s3 = Toolkit(site.tls, site.tls.root), site.client()
    bucket, key, copy = {"Bucket": "quotes"}, "notes/Nelson & <Ralph> ü", "notes/copy+%20"
    at, mine = bucket | {"Key": key}, ("CanonicalUser", ALICE.canonical_id, "FULL_CONTROL")

    def granted(policy):
        grants = policy.AccessControlList.Grant
        return {(getattr(each.Grantee, "ID", None) or each.Grantee.URI, each.Permission) for each in grants}

    assert soap("CreateBucket", **bucket) == "quotes"
    listed = soap("ListAllMyBuckets")
    assert ALICE.canonical_id == listed.Owner.ID
    assert [each.Name for each in listed.Buckets.Bucket] == [e["Name"] for e in s3.list_buckets()["Buckets"]]

    metadata = [{"Name": "Content-Type", "Value": "text/plain"}, {"Name": "family", "Value": "Muntz"}]
    put = soap("PutObjectInline", **at, Metadata=metadata, Data=b"ha-ha", ContentLength=5)
    stored = s3.get_object(**at)
    assert (stored["Body"].read(), stored["ETag"]) == (b"ha-ha", put.ETag)
    assert (stored["ContentType"], stored["Metadata"]) == ("text/plain", {"family": "Muntz"})
    got = soap("GetObject", **at, **INLINE)
    assert (got.Status.Code, got.Data, got.ETag) == (200, b"ha-ha", put.ETag)
    assert got.LastModified == stored["LastModified"]
    assert {each.Name: each.Value for each in got.Metadata} == {e["Name"]: e["Value"] for e in metadata}
    bare = soap("GetObject", **at, GetMetadata=False, GetData=False, InlineData=False)
    assert (bare.Data, bare.Metadata, bare.ETag) == (None, [], put.ETag)
    assert soap("GetObjectExtended", **at, **INLINE, ByteRangeStart=1, ByteRangeEnd=3).Data == b"a-h"

    # zeep has no DIME, so its envelope is framed here.
    def with_attachment(address, message, _):
        body = record(BEGINS, etree.tostring(message), ENVELOPE.encode()) + record(ENDS, b"attached")
        return soap.client.transport.post(address, body, {"Content-Type": "application/dime"})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(soap.client.transport, "post_xml", with_attachment)
        put = soap("PutObject", **bucket, Key="dime", ContentLength=8)
    stored = s3.get_object(**bucket, Key="dime")
    assert (stored["Body"].read(), stored["ETag"]) == (b"attached", put.ETag)

    names = {
        "SourceBucket": "quotes",
        "SourceKey": key,
        "DestinationBucket": "quotes",
        "DestinationKey": copy,
    }
    twins = [{"Name": "relationship", "Value": "twins"}]
    copied = soap("CopyObject", **names, MetadataDirective="REPLACE", Metadata=twins)
    stored = s3.get_object(**bucket, Key=copy)
    assert (stored["Body"].read(), stored["ETag"]) == (b"ha-ha", copied.ETag)
    assert stored["Metadata"] == {"relationship": "twins"}

    page = soap("ListBucket", **bucket, Delimiter="/")
    assert ([e.Key for e in page.Contents], [e.Prefix for e in page.CommonPrefixes]) == (["dime"], ["notes/"])
    page = soap("ListBucket", **bucket, Prefix="notes/", MaxKeys=1)
    assert ([(each.Key, each.Size) for each in page.Contents], page.IsTruncated) == ([(key, 5)], True)
    assert [each.Key for each in soap("ListBucket", **bucket, Marker=key).Contents] == [copy]

    bobs = soap.grants(mine, ("AmazonCustomerByEmail", "bob@example.com", "READ"))
    assert soap("SetBucketAccessControlPolicy", **bucket, AccessControlList=bobs).Code == 200
    assert granted(soap("GetBucketAccessControlPolicy", **bucket)) == {mine[1:], (BOB.canonical_id, "READ")}
    assert site.call("GET", "/quotes", account=BOB).status == 200
    public = soap.grants(mine, ("Group", EVERYONE, "READ"))
    assert soap("SetObjectAccessControlPolicy", **at, AccessControlList=public).Code == 200
    assert granted(soap("GetObjectAccessControlPolicy", **at)) == {mine[1:], (EVERYONE, "READ")}
    assert site.client(None).get_object(**at)["Body"].read() == b"ha-ha"

    logs = site.bucket()
    logs.must(ALICE, "PUT ?acl", acl="log-delivery-write")
    target = {"TargetBucket": logs.name, "TargetPrefix": "access_log-"}
    soap("SetBucketLoggingStatus", **bucket, BucketLoggingStatus={"LoggingEnabled": target})
    assert target.items() <= s3.get_bucket_logging(**bucket)["LoggingEnabled"].items()
    assert soap("GetBucketLoggingStatus", **bucket).TargetBucket == logs.name
    soap("SetBucketLoggingStatus", **bucket, BucketLoggingStatus={})
    assert soap("GetBucketLoggingStatus", **bucket) is None

    assert soap.fault("DeleteBucket", **bucket) == "BucketNotEmpty"
    for each in key, copy, "dime", "absent":
        assert soap("DeleteObject", **bucket, Key=each).Code in (200, 204)
    assert soap("DeleteBucket", **bucket).Code == 204
    assert site.call("HEAD", "/quotes").status == 404
    assert soap.called == {name for name, _ in soap.client.service} and len(soap.called) == 16


def test_a_write_takes_its_access_control_list(soap, site, box):
    readers = [("CanonicalUser", who.canonical_id, "READ") for who in (ALICE, BOB)]
    acl = {"AccessControlList": soap.grants(*readers)}
    soap("PutObjectInline", Bucket=box.name, Key="k", Data=b"x", ContentLength=1, **acl)
    assert box.may(BOB, "GET /k") and not box.may(None, "GET /k")
    soap("CreateBucket", Bucket="shared-at-birth", **acl)
    assert site.call("GET", "/shared-at-birth", account=BOB).status == 200


def test_a_key_keeps_its_spaces(soap, box):
    soap("PutObjectInline", Bucket=box.name, Key=" k ", Data=b"x", ContentLength=1)
    assert box.must(ALICE, "GET /%20k%20").body == b"x"


def test_metadata_may_be_any_text(soap, box):
    at, metadata = {"Bucket": box.name, "Key": "k"}, [{"Name": "Family", "Value": "Müntz 家"}]
    soap("PutObjectInline", **at, Metadata=metadata, Data=b"x", ContentLength=1)
    assert {each.Name: each.Value for each in soap("GetObject", **at, **INLINE).Metadata}[
        "family"
    ] == "Müntz 家"


def test_extended_gets_follow_http(soap, box):
    etag = box.must(ALICE, "PUT /k", "0123456789").headers["etag"]
    at = {"Bucket": box.name, "Key": "k"} | INLINE

    def get(**elements):
        answer = soap("GetObjectExtended", **at, **elements)
        return answer.Status.Code, answer.Data

    assert get(ByteRangeStart=7) == get(ByteRangeEnd=3) == (206, b"789")
    assert get(ByteRangeStart=7, ByteRangeEnd=99) == (206, b"789")
    assert get(IfMatch=['"other"', etag]) == get(IfModifiedSince=PAST) == (200, b"0123456789")
    assert get(IfNoneMatch=[etag]) == (304, None)
    assert get(IfModifiedSince=soap("GetObject", **at).LastModified) == (304, None)
    assert soap.fault("GetObjectExtended", **at, ByteRangeStart=10) == "InvalidRange"
    whole = {"ReturnCompleteObjectOnConditionFailure": True}
    assert get(ByteRangeStart=7, IfMatch=[etag], IfUnmodifiedSince=FUTURE, **whole) == (206, b"789")
    for stale in {"IfMatch": ['"other"']}, {"IfUnmodifiedSince": PAST}:
        assert soap.fault("GetObjectExtended", **at, **stale, ByteRangeStart=7) == "PreconditionFailed"
        assert soap.fault("GetObjectExtended", **at, **stale, **whole) == "PreconditionFailed"
        assert get(**stale, ByteRangeStart=7, **whole) == (200, b"0123456789")


def test_a_copy_has_conditions(soap, box):
    etag = box.must(ALICE, "PUT /k", "data").headers["etag"]
    names = {"SourceBucket": box.name, "SourceKey": "k", "DestinationBucket": box.name, "DestinationKey": "c"}
    for unmet in {"CopySourceIfNoneMatch": [etag]}, {"CopySourceIfUnmodifiedSince": PAST}:
        assert soap.fault("CopyObject", **names, **unmet) == "PreconditionFailed"
    assert etag == soap("CopyObject", **names, CopySourceIfMatch=[etag], CopySourceIfModifiedSince=PAST).ETag


def test_answers_about_objects_from_modern_clients_fit_the_wsdl(soap, site, box):
    site.client().put_object(Bucket=box.name, Key="k", Body=b"x", ChecksumAlgorithm="SHA256")
    names = {"SourceBucket": box.name, "SourceKey": "k", "DestinationBucket": box.name, "DestinationKey": "c"}
    soap("CopyObject", **names)
    assert soap("ListBucket", Bucket=box.name, Delimiter="/", MaxKeys=1).NextMarker == "c"


def test_inline_data_is_at_most_a_megabyte_each_way(soap, box):
    at, data = {"Bucket": box.name, "Key": "k"}, os.urandom(MIB)
    soap("PutObjectInline", **at, Data=data, ContentLength=MIB)
    assert soap("GetObject", **at, **INLINE).Data == data
    assert (
        soap.fault("PutObjectInline", **at, Data=data + b"x", ContentLength=MIB + 1) == "InlineDataTooLarge"
    )
    box.must(ALICE, "PUT /k", data + b"x")
    assert soap.fault("GetObject", **at, **INLINE) == "InlineDataTooLarge"
    assert soap("GetObjectExtended", **at, **INLINE, ByteRangeStart=1).Data == data[1:] + b"x"


@pytest.mark.parametrize("length", [0, 4, 6])
def test_a_wrong_content_length_stores_nothing(soap, site, box, length):
    inline = soap.fault("PutObjectInline", Bucket=box.name, Key="k", Data=b"ha-ha", ContentLength=length)
    attached = fault(post(site.tls, put_record(box, length) + record(ENDS, b"ha-ha"), "application/dime"))
    assert (inline, attached, box.ask(ALICE, "GET /k").status) == ("IncompleteBody", "IncompleteBody", 404)


def test_a_signature_names_its_key_its_operation_and_a_recent_time(soap):
    name = "ListAllMyBuckets"
    assert ALICE.canonical_id == soap(name, **proof(name, skew=-600)).Owner.ID
    for code, elements in [
        ("SignatureDoesNotMatch", proof(name, ALICE._replace(secret_key="wrong"))),
        ("SignatureDoesNotMatch", proof("CreateBucket")),
        ("InvalidAccessKeyId", proof(name, ALICE._replace(access_key="AKIAUNKNOWN"))),
        ("RequestTimeTooSkewed", proof(name, skew=-1000)),
        ("RequestTimeTooSkewed", proof(name, skew=1000)),
        ("MissingSecurityElement", proof(name) | {"Signature": None}),
        ("MissingSecurityElement", proof(name) | {"Timestamp": None}),
        ("AccessDenied", {}),
    ]:
        assert soap.fault(name, None, **elements) == code


def test_without_tls_only_anonymous_calls_are_served(site, box):
    plain, at = Toolkit(site), {"Bucket": box.name} | INLINE
    box.fill("private").must(ALICE, "PUT /public", "open", acl="public-read")
    assert plain("GetObject", None, **at, Key="public").Data == b"open"
    assert plain.fault("GetObject", None, **at, Key="private") == "AccessDenied"
    assert plain.fault("GetObject", ALICE, **at, Key="public") == "InvalidRequest"


def test_policies_judge_soap_as_they_judge_rest(soap, box):
    box.fill("open", "shut").govern(allow("GetObject", "/*", to="bob"), deny("GetObject", "/shut", to="*"))
    at = {"Bucket": box.name} | INLINE
    assert soap("GetObject", BOB, **at, Key="open").Data == b"open"
    assert soap.fault("GetObject", BOB, **at, Key="shut") == "AccessDenied"
    assert soap.fault("DeleteObject", BOB, Bucket=box.name, Key="open") == "AccessDenied"
    assert soap.fault("GetObject", **at, Key="absent") == "NoSuchKey"
    assert etree.XML(soap.last).findtext(".//detail/Key") == "absent"


def test_a_requester_pays_bucket_refuses_soap(soap, site, box):
    payer = "<RequestPaymentConfiguration><Payer>Requester</Payer></RequestPaymentConfiguration>"
    box.fill("k").must(ALICE, "PUT ?requestPayment", payer)
    assert soap.fault("GetObject", Bucket=box.name, Key="k", **INLINE) == "AccessDenied"
    to = {"DestinationBucket": site.example.name, "DestinationKey": "k"}
    assert soap.fault("CopyObject", SourceBucket=box.name, SourceKey="k", **to) == "AccessDenied"


def test_a_bucket_that_lives_elsewhere_is_neither_made_nor_used_here(tmp_path):
    moved = '[redirects.moved]\nendpoint = "http://elsewhere.test"\n'
    with TlsSite(tmp_path, Authority(tmp_path), tables=ON + moved) as site:
        assert fault(post(site.tls, envelope("CreateBucket", Bucket="moved"))) == "BucketAlreadyExists"
        (site.root / "moved").mkdir()
        (site.root / "moved/k").write_bytes(b"left behind")
        put = envelope("PutObjectInline", Bucket="moved", Key="k", Data="eA==", ContentLength=1)
        assert fault(post(site.tls, put)) == "NoSuchBucket"
        copy = site.call("PUT", f"/{site.example.name}/k", {"x-amz-copy-source": "moved/k"})
        assert copy.text("Code") == "NoSuchBucket"
        assert (site.root / "moved/k").read_bytes() == b"left behind"


def test_a_bucket_named_soap_still_works(site):
    assert site.call("PUT", "/soap").status == site.call("PUT", "/soap/k", body=b"x").status == 200
    assert site.call("GET", "/soap").texts("Key") == ["k"]


def test_a_bad_envelope_is_refused(site, box):
    def put(**elements):
        sound = {"Bucket": box.name, "Key": "k", "Data": "eA==", "ContentLength": 1}
        return envelope("PutObjectInline", **sound | elements)

    own_file = site.directory / "entity.txt"
    own_file.write_text("k")
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    for body in [
        b"",
        b"\xff\xfe",
        put()[:-5],
        b"<!DOCTYPE Envelope>" + put(),
        f'<!DOCTYPE e [<!ENTITY e0 "ha">{laughs}]>'.encode() + put(Key="&e9;"),
        f'<!DOCTYPE e [<!ENTITY e SYSTEM "{own_file.as_uri()}">]>'.encode() + put(Key="&e;"),
        put(Key="&undeclared;"),
        put(Data="not Base64!"),
        put(Extra="<a>" * 5000 + "</a>" * 5000),
        envelope("GetObjectTorrent", Bucket=box.name, Key="k"),
    ]:
        assert fault(post(site.tls, body)) == "InvalidSOAPRequest", body[:200]
    assert fault(post(site.tls, put(Data="A" * (2 * MIB)))) == "InlineDataTooLarge"
    assert box.must(ALICE, "GET").texts("Key") == []
    assert post(site.tls, put()).status == 200


def test_a_broken_dime_message_stores_nothing(site, box):
    start, data = put_record(box, 5), b"ha-ha"
    endless = record(ENDS, data)[:8] + b"\xff\xff\xff\xff" + record(ENDS, data)[12:]
    for name, body in {
        "no records": b"",
        "half a header": start[:7],
        "no beginning": put_record(box, 5, flags=0) + record(ENDS, data),
        "two beginnings": start + record(BEGINS | ENDS, data),
        "another version": start + record(ENDS, data, version=2),
        "no end": start + record(0, data),
        "cut short": start + record(ENDS, data)[:-5],
        "no padding": start + record(ENDS, data)[:-3],
        "continued at the end": start + record(ENDS | CONTINUES, data),
        "a chunk with a type": start + record(CONTINUES, b"ha") + record(ENDS, b"-ha"),
        "a payload without a type": start + record(ENDS, data, b""),
        "two attachments": start + record(0, data) + record(ENDS, data),
        "bytes after the end": start + record(ENDS, data) + b"more",
        "a length of 4 GiB": put_record(box, 100) + endless,
        "empty chunks": start + record(CONTINUES, b"") + record(CONTINUES, b"", b"") * 22_000,
    }.items():
        assert fault(post(site.tls, body, "application/dime")) == "InvalidSOAPRequest", name
    alone = envelope("PutObject", Bucket=box.name, Key="k", ContentLength=5)
    assert fault(post(site.tls, alone)) == "MissingAttachment"
    assert fault(post(site.tls, put_record(box, 5, BEGINS | ENDS), "application/dime")) == "MissingAttachment"
    assert box.must(ALICE, "GET").texts("Key") == []
    wait_until(lambda: not temporary_files(site.root / box.name), "nothing is left behind")


@pytest.mark.parametrize("size", [0, 1, MIB, MIB + 1, 2 * MIB + 3])
def test_attachments_of_any_size_come_back(site, box, size):
    data = os.urandom(size)
    chunks = record(CONTINUES, data[:3]) + record(ENDS, data[3:], b"")
    assert post(site.tls, put_record(box, size) + chunks, "application/dime").status == 200
    assert box.must(ALICE, "GET /k").body == data
    answer = post(site.tls, envelope("GetObject", Bucket=box.name, Key="k", **ATTACHED))
    assert answer.headers["content-type"] == "application/dime"
    (flags, message), *rest = records(io.BytesIO(answer.body))
    assert (flags, Response(200, {}, message).text("ETag")) == (BEGINS, f'"{hashlib.md5(data).hexdigest()}"')
    assert [flags for flags, _ in rest] == [CONTINUES] * (len(rest) - 1) + [ENDS]
    assert b"".join(chunk for _, chunk in rest) == data


def test_a_dime_round_trip_stays_under_64_mib_resident(tmp_path):
    block, sent, received = os.urandom(MIB), hashlib.md5(), hashlib.md5()
    with TlsSite(tmp_path, Authority(tmp_path), tables=ON) as site, site.tls.connect() as connection:
        start, size = put_record(site.example, ROUND_TRIP_MIB * MIB), ROUND_TRIP_MIB * MIB
        start += record(CONTINUES, b"")
        length = len(start) + ROUND_TRIP_MIB * 12 + size
        headers = {"content-type": "application/dime", "content-length": length}
        connection.send(site.tls.request("POST", "/soap", headers, start))
        for left in reversed(range(ROUND_TRIP_MIB)):
            data = left.to_bytes(4) + block[4:]
            sent.update(data)
            connection.send(record(CONTINUES if left else ENDS, data, b""))
        assert connection.receive().text("ETag") == f'"{sent.hexdigest()}"'

        message = envelope("GetObject", Bucket=site.example.name, Key="k", **ATTACHED)
        connection.send(site.tls.request("POST", "/soap", body=message))
        with HTTPResponse(connection.socket) as answer:
            answer.begin()
            for _, data in itertools.islice(records(answer), 1, None):
                received.update(data)
        assert received.digest() == sent.digest()
        status = Path(f"/proc/{site.process.pid}/status").read_text()
        peak, code = (int(re.search(rf"{name}:\s*(\d+)", status)[1]) / 1024 for name in ("VmHWM", "RssFile"))
        print(f"{ROUND_TRIP_MIB} MiB each way: at most {peak:.1f} MiB resident, {code:.1f} of them code")
        site.example.must(ALICE, "DELETE /k")
    # The short form runs on debug builds, whose code alone is some 30 MiB, more or less by the kernel.
    assert (peak if ROUND_TRIP_MIB >= 1024 else peak - code) < 64
