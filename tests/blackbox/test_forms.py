"""Uploads through POST forms."""

import json
import random
import subprocess
import time
from urllib.parse import parse_qs, quote, urlsplit

import pytest
from harness import ALICE, BOB, assert_error, binary, temporary_files, wait_until
from harness.browser import chromium
from harness.digests import checksum, etag
from harness.forms import BOUNDARY, CLOSING, expiration, form_request, part, sign_form

DATA = b"ten bytes!"
FILE = ("file", DATA, "cat.jpg")
KEY = ("key", "k")
ALICES_KEY = {"BUCKETGATE_ACCESS_KEY": ALICE.access_key, "BUCKETGATE_SECRET_KEY": ALICE.secret_key}
DONE = "http://127.0.0.1/done"

both_versions = pytest.mark.parametrize("version", [2, 4], ids=["v2", "v4"])


class Forms:
    """Posts to one bucket."""

    def __init__(self, gateway, bucket):
        self.gateway, self.bucket = gateway, bucket

    def signed(self, fields=(KEY,), conditions=(), account=ALICE, version=4, *, free=None, **options):
        """The fields and their policy, which allows any value in those that are `free`, by default all."""
        names = [name for name, *_ in fields] if free is None else free
        conditions = [{"bucket": self.bucket}, *(["starts-with", f"${n}", ""] for n in names), *conditions]
        return [*fields, *(sign_form(conditions, account, version, **options) if account else [])]

    def request(self, fields, headers=None):
        return form_request(self.gateway, self.bucket, fields, headers)

    def send(self, fields, headers=None):
        return self.gateway.send(self.request(fields, headers))

    def post(self, *arguments, file=FILE, **options):
        return self.send([*self.signed(*arguments, **options), file])

    def get(self, key="k", account=ALICE):
        return self.gateway.call("GET", f"/{self.bucket}/{quote(key)}", account=account)

    def keys(self):
        return self.gateway.call("GET", f"/{self.bucket}").texts("Key")

    def configure(self, resource, headers=None, body=""):
        response = self.gateway.call("PUT", f"/{self.bucket}?{resource}", headers, body.encode())
        assert response.status in (200, 204), response

    def assert_stored(self, response, key="k", data=DATA, status=204):
        assert response.status == status, response
        assert self.keys() == [key] and response.headers["etag"] == etag(data)
        assert self.get(key).body == data

    def assert_refused(self, response, status, *codes):
        """Two codes are the API reference's, and the one that Amazon sends today."""
        assert response.status == status and response.text("Code") in codes, response
        assert self.keys() == [] and temporary_files(self.gateway.root / self.bucket) == []


@pytest.fixture
def forms(gateway, bucket):
    return Forms(gateway, bucket)


def changed(fields, **values):
    """Underscores stand for hyphens, and None drops a field."""
    values = {name.replace("_", "-"): value for name, value in values.items()}
    fields = [(name, values.get(name, value)) for name, value in fields]
    return [field for field in fields if field[1] is not None]


# Signatures


@pytest.mark.parametrize("client", ["s3", "s3_v2"])
def test_a_form_that_boto3_signed_is_accepted(request, forms, client):
    made = request.getfixturevalue(client).generate_presigned_post(
        forms.bucket, "in/${filename}", {"acl": "private"}, [{"acl": "private"}]
    )
    forms.assert_stored(forms.send([*made["fields"].items(), FILE]), "in/cat.jpg")


@both_versions
@pytest.mark.parametrize(
    "options, code",
    [
        ({"account": ALICE._replace(secret_key="wrong")}, "SignatureDoesNotMatch"),
        ({"account": ALICE._replace(access_key="AKIANOBODY0000000000")}, "InvalidAccessKeyId"),
        ({"expires": -5}, "AccessDenied"),
    ],
    ids=["secret", "key", "expired"],
)
def test_a_wrong_key_or_an_expired_policy_is_refused_even_on_a_public_bucket(forms, version, options, code):
    forms.configure("acl", {"x-amz-acl": "public-read-write"})
    forms.assert_refused(forms.post(version=version, **options), 403, code)


@both_versions
def test_a_signature_holds_for_one_policy_only(forms, version):
    other = dict(forms.signed(version=version, expires=900))["policy"]
    fields = changed(forms.signed(version=version), policy=other)
    forms.assert_refused(forms.send([*fields, FILE]), 403, "SignatureDoesNotMatch")


@pytest.mark.parametrize(
    "version, change",
    [(2, {name: None}) for name in ("signature", "policy")]
    + [(4, {name: None}) for name in ("x_amz_signature", "x_amz_credential", "x_amz_date", "policy")]
    + [(4, {"x_amz_algorithm": "AWS4-HMAC-MD5"}), (4, {"x_amz_credential": ALICE.access_key})],
    ids=str,
)
def test_half_a_signature_is_a_bad_request(forms, version, change):
    response = forms.send([*changed(forms.signed(version=version), **change), FILE])
    forms.assert_refused(response, 400, "InvalidArgument")


def test_turning_sigv2_off_covers_forms(launch):
    gateway = launch(settings={"signature_v2": False})
    forms = Forms(gateway, gateway.new_bucket())
    assert forms.post(version=2).status in (400, 403) and forms.keys() == []
    assert forms.post(version=4).status == 204


def test_the_host_may_name_the_bucket(forms):
    request = forms.request([*forms.signed(), FILE], {"host": f"{forms.bucket}.s3.example.test"})
    request.target = "/"
    forms.assert_stored(forms.gateway.send(request))


def test_a_form_for_one_bucket_is_no_good_for_another(gateway, forms):
    other = Forms(gateway, gateway.new_bucket())
    for extra in [], [("bucket", forms.bucket)]:
        other.assert_refused(other.send([*forms.signed(), *extra, FILE]), 403, "AccessDenied")
    assert forms.keys() == []


def test_a_form_for_a_missing_bucket_is_404(gateway):
    assert_error(Forms(gateway, "no-such-bucket").post(), 404, "NoSuchBucket")


# The policy


@both_versions
@pytest.mark.parametrize(
    "conditions, accepted",
    [
        ([{"x-amz-meta-who": "betty"}], True),
        ([{"x-amz-meta-who": "Betty"}], False),
        ([{"x-amz-meta-who": "bet"}], False),
        ([["eq", "$x-amz-meta-who", "betty"]], True),
        ([["eq", "$x-amz-meta-who", ""]], False),
        ([["starts-with", "$x-amz-meta-who", "bet"]], True),
        ([["starts-with", "$x-amz-meta-who", "etty"]], False),
        ([["starts-with", "$x-amz-meta-who", "b*"]], False),
        ([["StArTs-WiTh", "$X-Amz-Meta-WHO", "b"]], True),
        ([["starts-with", "$x-amz-meta-who", "b"], {"x-amz-meta-who": "betty"}], True),
        ([{"x-amz-meta-who": "betty"}, {"x-amz-meta-who": "bob"}], False),
        ([{"x-amz-meta-who": "betty"}, {"acl": "private"}], False),
        ([{"x-amz-meta-who": "betty"}, ["starts-with", "$Content-Type", "image/"]], False),
        ([{"x-amz-meta-who": "betty"}, ["starts-with", "$key", "user/"]], False),
    ],
    ids=str,
)
def test_every_condition_must_hold(forms, version, conditions, accepted):
    response = forms.post([KEY, ("x-amz-meta-who", "betty")], conditions, version=version, free=["key"])
    if accepted:
        forms.assert_stored(response)
    else:
        forms.assert_refused(response, 403, "AccessDenied")


@both_versions
@pytest.mark.parametrize(
    "field",
    [
        ("acl", "public-read"),
        ("Content-Type", "text/html"),
        ("x-amz-meta-a", "1"),
        ("success_action_redirect", DONE),
        ("success_action_status", "201"),
        ("Filename", "cat.jpg"),
    ],
    ids=lambda field: field[0],
)
def test_a_field_that_the_policy_does_not_cover_is_refused_by_name(forms, version, field):
    response = forms.post([KEY, field], version=version, free=["key"])
    forms.assert_refused(response, 403, "AccessDenied")
    assert field[0].lower() in response.text("Message").lower()


@pytest.mark.parametrize("covered", ["key", "bucket"])
def test_the_policy_must_cover_both_key_and_bucket(forms, covered):
    fields = sign_form([{covered: {"key": "k", "bucket": forms.bucket}[covered]}])
    forms.assert_refused(forms.send([KEY, *fields, FILE]), 403, "AccessDenied")


@pytest.mark.parametrize("name", ["x-ignore-acl", "X-Ignore-Me"])
def test_an_x_ignore_field_needs_no_condition(forms, name):
    forms.assert_stored(forms.post([KEY, (name, "public-read")], free=["key"]))


@both_versions
def test_field_names_ignore_case(forms, version):
    fields = [(name.swapcase(), *rest) for name, *rest in [*forms.signed(version=version), FILE]]
    forms.assert_stored(forms.send(fields))


def test_repeated_fields_are_joined_with_commas(forms):
    fields = [KEY, ("x-amz-meta-tag", "Ninja"), ("X-Amz-Meta-Tag", "Stallman")]
    for one in "Ninja", "Stallman":
        forms.assert_refused(forms.post(fields, [{"x-amz-meta-tag": one}]), 403, "AccessDenied")
    forms.assert_stored(forms.post(fields, [{"x-amz-meta-tag": "Ninja,Stallman"}]))
    assert forms.get().headers["x-amz-meta-tag"] == "Ninja,Stallman"


def test_every_type_in_a_list_must_start_as_the_policy_says(forms):
    images = [["starts-with", "$Content-Type", "image/"]]
    response = forms.post([KEY, ("Content-Type", "image/png,text/html")], images)
    forms.assert_refused(response, 403, "AccessDenied")
    forms.assert_stored(forms.post([KEY, ("Content-Type", "image/png,image/gif")], images))


@pytest.mark.parametrize("size", [0, 10, 300_000])
@pytest.mark.parametrize("excess, code", [(1, "EntityTooLarge"), (0, None), (-1, "EntityTooSmall")])
def test_content_length_range_is_exact_to_the_byte(forms, size, excess, code):
    limit = size + (excess < 0)
    data = bytes(limit + excess)
    fields = forms.signed(conditions=[["content-length-range", limit, limit]])
    response = forms.send([*fields, ("file", data), ("submit", "not part of the file")])
    if code:
        forms.assert_refused(response, 400, code)
    else:
        forms.assert_stored(response, data=data)


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_ranges_both_hold_and_the_old_object_stands(forms, order):
    forms.post(file=("file", b"old"))
    ranges = [["content-length-range", 0, 9], ["content-length-range", 0, 99]][::order]
    assert_error(forms.post(conditions=ranges), 400, "EntityTooLarge")
    assert forms.get().body == b"old"


def test_an_oversized_file_is_refused_before_it_has_all_arrived(forms):
    fields = forms.signed(conditions=[["content-length-range", 0, 1000]])
    request = forms.request([*fields, ("file", bytes(200_000))], {"content-length": 1 << 30})
    request.body = request.body[:-1000]
    forms.assert_refused(forms.gateway.send(request), 400, "EntityTooLarge")


@pytest.mark.parametrize(
    "written, meant",
    [
        (r"\$5", "$5"),
        (r"\\$", "\\$"),
        (r"\b\f\n\r\t\v.", "\b\f\n\r\t\v."),
        (r"\u00e9\ud83d\ude00é", "é😀é"),
        (r"\",]", '",]'),
    ],
    ids=["dollar", "backslash", "controls", "unicode", "comma"],
)
def test_a_policy_may_use_the_guides_escapes_and_trailing_comma(forms, written, meant):
    conditions = f'{{"bucket": "{forms.bucket}"}}, {{"key": "k"}}, ["eq", "$note", "{written}"],\n'
    document = f'{{ "expiration": "{expiration()}",\n "conditions": [{conditions} ]\n}}'
    response = forms.post([KEY, ("note", meant + "x")], version=2, document=document)
    forms.assert_refused(response, 403, "AccessDenied")
    forms.assert_stored(forms.post([KEY, ("note", meant)], version=2, document=document))


@pytest.mark.parametrize(
    "document",
    [
        "",
        "[]",
        '{"expiration": SOON, "conditions": [GOOD',
        '{"expiration": SOON}',
        '{"conditions": [GOOD]}',
        '{"EXPIRATION": SOON, "conditions": [GOOD]}',
        '{"expiration": "tomorrow", "conditions": [GOOD]}',
        '{"expiration": 4102444800, "conditions": [GOOD]}',
        '{"expiration": SOON, "conditions": {"key": "k"}}',
        pytest.param("[" * 10_000, id="deep"),
        *(
            f'{{"expiration": SOON, "conditions": [GOOD, {condition}]}}'
            for condition in [
                "{}",
                "[]",
                '"key"',
                '["eq", "$key"]',
                '["ends-with", "$key", "k"]',
                '["content-length-range", 0]',
                '["content-length-range", -1, 99]',
                '["content-length-range", 0, "many"]',
                '{"key": "\udcff"}',
            ]
        ),
    ],
    ids=ascii,
)
def test_a_malformed_policy_is_refused(forms, document):
    good = f'{{"bucket": "{forms.bucket}"}}, {{"key": "k"}}'
    document = document.replace("SOON", f'"{expiration()}"').replace("GOOD", good)
    response = forms.post(version=2, document=document)
    forms.assert_refused(response, 400, "InvalidPolicyDocument", *([] if document else ["InvalidArgument"]))


# Fields


@pytest.mark.parametrize(
    "filename, stored",
    [
        ("cat.jpg", "cat.jpg"),
        (r"C:\Program Files\directory1\file.txt", "file.txt"),
        ("../../home/betty/cat.jpg", "cat.jpg"),
        ("é 猫; name=x+&.txt", "é 猫; name=x+&.txt"),
        ("${filename}", "${filename}"),
        ("", ""),
        (None, ""),
    ],
)
def test_the_filename_is_the_last_path_segment_and_is_filled_in_before_the_policy(forms, filename, stored):
    key = f"user/{stored}-{stored}"
    response = forms.post(
        [("key", "user/${filename}-${filename}")], [{"key": key}], file=(*FILE[:2], filename)
    )
    forms.assert_stored(response, key)


def test_fields_become_the_objects_headers_and_any_may_hold_the_filename(forms):
    headers = {
        "Cache-Control": "max-age=60",
        "Content-Type": "image/jpeg",
        "Content-Disposition": 'attachment; filename="${filename}"',
        "Content-Encoding": "gzip",
        "Expires": "Thu, 01 Jan 2099 00:00:00 GMT",
        "x-amz-meta-Source": "${filename}",
    }
    forms.assert_stored(forms.post([KEY, *headers.items()], file=(*FILE, "text/plain")))
    expected = {name.lower(): value.replace("${filename}", "cat.jpg") for name, value in headers.items()}
    assert expected.items() <= forms.get().headers.items()


def test_the_tagging_field_tags_the_object(forms, s3):
    tagging = "<Tagging><TagSet><Tag><Key>team</Key><Value>a b</Value></Tag></TagSet></Tagging>"
    forms.assert_refused(forms.post([KEY, ("tagging", tagging[:-3])]), 400, "MalformedXML")
    forms.assert_stored(forms.post([KEY, ("tagging", tagging)]))
    assert s3.get_object_tagging(Bucket=forms.bucket, Key="k")["TagSet"] == [{"Key": "team", "Value": "a b"}]


@pytest.mark.parametrize("algorithm", ["MD5", "CRC32", "SHA256"])
def test_a_digest_field_is_verified_and_a_checksum_needs_no_condition(forms, algorithm):
    name = "Content-MD5" if algorithm == "MD5" else f"x-amz-checksum-{algorithm.lower()}"
    free = None if algorithm == "MD5" else ["key"]
    forms.assert_refused(forms.post([KEY, (name, checksum(algorithm, b"x"))], free=free), 400, "BadDigest")
    forms.assert_stored(forms.post([KEY, (name, checksum(algorithm, DATA))], free=free))


def test_fields_after_the_file_are_ignored(forms):
    late = [("key", "other"), ("acl", "public-read"), ("success_action_status", "201"), ("x-amz-meta-a", "1")]
    forms.assert_stored(forms.send([*forms.signed(), FILE, *late]))
    assert "x-amz-meta-a" not in forms.get().headers and forms.get(account=None).status == 403


def test_request_headers_do_not_stand_in_for_fields(forms):
    headers = {"x-amz-acl": "public-read", "x-amz-meta-a": "1", "cache-control": "max-age=0"}
    forms.assert_stored(forms.send([*forms.signed(), FILE], headers))
    assert not headers.keys() & forms.get().headers.keys() and forms.get(account=None).status == 403


def test_a_bare_key_and_a_nameless_file_are_stored_with_the_binary_type(forms):
    forms.configure("acl", {"x-amz-acl": "public-read-write"})
    assert forms.send([KEY, ("file", DATA)]).status == 204
    stored = forms.get()
    assert stored.body == DATA
    assert stored.headers["content-type"] in ("binary/octet-stream", "application/octet-stream")


def test_the_file_is_the_field_named_file_though_every_field_has_a_filename(forms):
    fields = [(name, value, name) for name, value in forms.signed([("key", "in/${filename}")])]
    forms.assert_stored(forms.send([*fields, FILE]), "in/cat.jpg")


@pytest.mark.parametrize("count", [1, 100])
def test_at_most_20_kb_may_come_before_the_file(forms, count):
    def post(size):
        fields = forms.signed() + [("x-ignore-pad", "")] * count
        room = size - sum(len(part(*field)) for field in [*fields, ("file", "", "cat.jpg")])
        return forms.send([*fields[:-1], ("x-ignore-pad", "x" * room), FILE])

    codes = "MaxPostPreDataLengthExceededError", "MaxPostPreDataLengthExceeded"
    forms.assert_refused(post(20 * 1024 + 200), 400, *codes)
    forms.assert_stored(post(20_000))


@pytest.mark.parametrize(
    "fields, codes",
    [
        ([], ["UserKeyMustBeSpecified", "InvalidArgument"]),
        ([("key", "")], ["UserKeyMustBeSpecified", "InvalidArgument"]),
        ([("key", "k" * 1025)], ["KeyTooLong", "KeyTooLongError"]),
        ([("key", b"\xff")], ["InvalidArgument", "MalformedPOSTRequest"]),
        ([KEY, ("acl", "everyone")], ["InvalidArgument"]),
        ([KEY, ("Content-Type", "a/b\r\nSet-Cookie: a=b")], ["InvalidArgument"]),
        ([KEY, ("Content-MD5", "short")], ["InvalidDigest"]),
        ([KEY, ("x-amz-meta-a", "x" * 9000)], ["MetadataTooLarge"]),
    ],
    ids=["no-key", "empty-key", "long-key", "not-utf-8", "acl", "line-break", "digest", "metadata"],
)
def test_a_bad_field_is_refused(forms, fields, codes):
    forms.assert_refused(forms.post(fields), 400, *codes)


def test_a_form_needs_a_file_and_its_key_before_it(forms):
    key, *rest = forms.signed()
    forms.assert_refused(
        forms.send([key, *rest]), 400, "IncorrectNumberOfFilesInPostRequest", "InvalidArgument"
    )
    forms.assert_refused(forms.send([*rest, FILE, key]), 400, "UserKeyMustBeSpecified", "InvalidArgument")


# Answers


@pytest.mark.parametrize("asked, status", [("200", 200), ("204", 204), ("404", 204), ("x", 204), ("", 204)])
def test_success_is_empty_with_200_if_asked_and_otherwise_204(forms, asked, status):
    response = forms.post([KEY, ("success_action_status", asked)])
    forms.assert_stored(response, status=status)
    assert response.body == b""


def test_status_201_describes_the_object(forms):
    key = "d/a b&<é>"
    response = forms.post([("key", key), ("success_action_status", "201")])
    forms.assert_stored(response, key, status=201)
    assert b"<PostResponse" in response.body
    assert [response.text(tag) for tag in ("Bucket", "Key", "ETag")] == [forms.bucket, key, etag(DATA)]
    location = response.text("Location")
    assert location == response.headers["location"] and location.startswith(forms.gateway.url)
    assert forms.gateway.call("GET", urlsplit(location).path).body == DATA


@pytest.mark.parametrize("name", ["success_action_redirect", "redirect"])
@pytest.mark.parametrize("suffix, query", [("", {}), ("?from=form", {"from": ["form"]}), ("#top", {})])
def test_a_redirect_wins_over_a_status_and_names_the_object(forms, name, suffix, query):
    key = "d/a b&c+é"
    response = forms.post([("key", key), (name, DONE + suffix), ("success_action_status", "201")])
    forms.assert_stored(response, key, status=303)
    location = response.headers["location"]
    assert location.startswith(f"{DONE}?")
    named = {"bucket": [forms.bucket], "key": [key], "etag": [etag(DATA)]}
    assert parse_qs(urlsplit(location).query) == query | named


@pytest.mark.parametrize("url", ["", "not a url", "javascript:void(0)", f"{DONE}\r\nSet-Cookie: a=b"])
def test_a_redirect_that_is_no_url_is_as_if_absent(forms, url):
    response = forms.post([KEY, ("success_action_redirect", url), ("success_action_status", "200")])
    forms.assert_stored(response, status=200)
    assert "set-cookie" not in response.headers


def test_a_failed_upload_is_not_redirected(forms):
    response = forms.post([KEY, ("success_action_redirect", DONE)], [["content-length-range", 0, 1]])
    forms.assert_refused(response, 400, "EntityTooLarge")
    assert "location" not in response.headers


# Framing


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\r\n",
        b"\r\n--",
        f"\r\n--{BOUNDARY[:-1]}\r".encode() * 20_000,
        random.Random(1).randbytes(3 << 20),
    ],
    ids=["empty", "line-break", "dashes", "near-boundaries", "large"],
)
def test_the_file_is_stored_byte_for_byte(forms, data):
    forms.assert_stored(forms.post(file=("file", data, "f")), data=data)


def test_a_form_may_arrive_a_byte_at_a_time(forms):
    data = f"a\r\n--{BOUNDARY[:-1]}\r\n-".encode()
    request = forms.request([*forms.signed(version=2), ("file", data)], {"transfer-encoding": "chunked"})
    request.body = b"".join(b"1\r\n%c\r\n" % byte for byte in request.body) + b"0\r\n\r\n"
    request.headers["content-length"] = None
    forms.assert_stored(forms.gateway.send(request), data=data)


@pytest.mark.parametrize(
    "content_type, edit",
    [
        (f'Multipart/Form-Data; charset=utf-8; Boundary="{BOUNDARY}"', lambda body: body),
        (None, lambda body: b"a preamble\r\n" + body + b"an epilogue"),
        (None, lambda body: body.removesuffix(b"\r\n")),
        (None, lambda body: body.replace(b'name="key"', b"name=key").replace(b"Content-Di", b"content-di")),
        (None, lambda body: body.replace(b'name="file"; filename="cat.jpg"', b'filename="c"; name="file"')),
    ],
    ids=["quoted-boundary", "preamble", "no-last-line-break", "bare-name", "filename-first"],
)
def test_every_legal_spelling_of_multipart_is_read(forms, content_type, edit):
    request = forms.request([*forms.signed(), FILE], content_type and {"content-type": content_type})
    request.body = edit(request.body)
    forms.assert_stored(forms.gateway.send(request))


@pytest.mark.parametrize(
    "content_type, edit",
    [
        ("multipart/form-data", lambda body: body),
        ("multipart/form-data; boundary=other", lambda body: body),
        (None, lambda body: b""),
        (None, lambda body: body[:100]),
        (None, lambda body: body.removesuffix(CLOSING)),
        (None, lambda body: body.replace(b'; name="key"', b"")),
    ],
    ids=["no-boundary", "other-boundary", "empty", "ends-in-a-field", "ends-in-the-file", "nameless-part"],
)
def test_malformed_multipart_is_refused(forms, content_type, edit):
    request = forms.request([*forms.signed(), FILE], content_type and {"content-type": content_type})
    request.body = edit(request.body)
    forms.assert_refused(forms.gateway.send(request), 400, "MalformedPOSTRequest")


def test_a_form_must_be_multipart(forms):
    headers = {"content-type": "application/x-www-form-urlencoded"}
    response = forms.gateway.call("POST", f"/{forms.bucket}", headers, b"key=k&file=x", account=None)
    # The API reference's answer, or the one that Amazon sends today.
    answers = (400, "RequestIsNotMultiPartContent"), (412, "PreconditionFailed")
    assert (response.status, response.text("Code")) in answers and forms.keys() == []


def test_an_upload_that_is_cut_off_leaves_the_old_object(forms):
    forms.post()
    with forms.gateway.connect() as connection:
        connection.send(bytes(forms.request([*forms.signed(), ("file", bytes(500_000))]))[:-1000])
        connection.finish_sending()
        response = connection.receive()
    assert response is None or response.status == 400
    assert forms.get().body == DATA
    wait_until(lambda: not temporary_files(forms.gateway.root / forms.bucket), "nothing is left over")


def test_the_connection_outlives_an_upload_with_fields_after_the_file(forms):
    request = forms.request([*forms.signed(), FILE, ("submit", "x" * 10_000)])
    with forms.gateway.connect() as connection:
        assert [connection.exchange(request).status for _ in range(2)] == [204, 204]


# Access


def rule(effect, principal="*", key="*", **condition):
    statement = {"Effect": effect, "Principal": principal, "Action": "s3:PutObject"}
    return (
        statement
        | {"Resource": f"arn:aws:s3:::BUCKET/{key}"}
        | ({"Condition": condition} if condition else {})
    )


TO_BOB = {"AWS": f"arn:aws:iam::{BOB.id}:root"}
HAND_OVER = {"s3:x-amz-acl": "bucket-owner-full-control"}

# The bucket's canned ACL or policy, the upload's canned ACL, and who may then write `in/cat.jpg`.
ACCESS = {
    "private": ("private", None, [ALICE]),
    "public-read": ("public-read", None, [ALICE]),
    "public-write": ("public-read-write", None, [ALICE, BOB, None]),
    "allow-prefix": ([rule("Allow", TO_BOB, "in/*.jpg")], None, [ALICE, BOB]),
    "other-prefix": ([rule("Allow", key="out/*")], None, [ALICE]),
    "deny-filename": ([rule("Allow"), rule("Deny", key="*.jpg")], None, []),
    "address": ([rule("Allow", IpAddress={"aws:SourceIp": "127.0.0.0/8"})], None, [ALICE, BOB, None]),
    "tls-only": ([rule("Deny", Bool={"aws:SecureTransport": "false"})], None, []),
    "acl-demanded": ([rule("Deny", StringNotEquals=HAND_OVER)], None, []),
    "acl-given": ([rule("Deny", StringNotEquals=HAND_OVER)], "bucket-owner-full-control", [ALICE]),
    "acl-forbidden": ([rule("Deny", StringEquals={"s3:x-amz-acl": "public-read"})], "public-read", []),
    "acl-not-granted": ([rule("Allow", TO_BOB)], "public-read", [ALICE]),
}


@pytest.mark.parametrize("grant, acl, allowed", ACCESS.values(), ids=ACCESS)
def test_a_form_gets_the_same_decision_as_a_put(forms, grant, acl, allowed):
    if isinstance(grant, str):
        forms.configure("acl", {"x-amz-acl": grant})
    else:
        policy = json.dumps({"Version": "2012-10-17", "Statement": grant})
        forms.configure("policy", body=policy.replace("BUCKET", forms.bucket))
    fields, path = (
        [("key", "in/${filename}"), *([("acl", acl)] if acl else [])],
        f"/{forms.bucket}/in/cat.jpg",
    )
    for account in ALICE, BOB, None:
        put = forms.gateway.call("PUT", path, acl and {"x-amz-acl": acl}, DATA, account=account)
        assert put.status == (200 if account in allowed else 403), (account, put)
        for version in 2, 4:
            forms.gateway.call("DELETE", path)
            response = forms.post(fields, account=account, version=version)
            if account in allowed:
                assert (response.status, forms.keys()) == (204, ["in/cat.jpg"]), (account, response)
            else:
                forms.assert_refused(response, 403, "AccessDenied")


@pytest.mark.parametrize(
    "condition, refused",
    [
        ({"s3:signatureversion": "AWS"}, [2]),
        ({"s3:authType": "POST"}, [2, 4]),
        ({"s3:authType": "REST-HEADER"}, []),
    ],
    ids=str,
)
def test_a_bucket_policy_sees_how_a_form_was_signed(forms, condition, refused):
    policy = json.dumps({"Version": "2012-10-17", "Statement": [rule("Deny", StringEquals=condition)]})
    forms.configure("policy", body=policy.replace("BUCKET", forms.bucket))
    assert [forms.post(version=v).status for v in (2, 4)] == [403 if v in refused else 204 for v in (2, 4)]


@pytest.mark.parametrize(
    "acl, readers",
    [(None, []), ("private", []), ("authenticated-read", [BOB]), ("public-read", [BOB, None])],
)
def test_the_acl_field_decides_who_may_read(forms, acl, readers):
    forms.assert_stored(forms.post([KEY, *([("acl", acl)] if acl else [])]))
    assert [account for account in (BOB, None) if forms.get(account=account).status == 200] == readers


def test_the_signer_owns_the_object(forms, bob):
    forms.configure("acl", {"x-amz-acl": "public-read-write"})
    assert forms.post(account=BOB).status == 204
    assert bob.get_object_acl(Bucket=forms.bucket, Key="k")["Owner"]["ID"] == BOB.canonical_id


def test_the_public_access_block_and_ownership_controls_cover_forms(forms, s3):
    public, address = [KEY, ("acl", "public-read")], {"Bucket": forms.bucket}
    s3.put_public_access_block(**address, PublicAccessBlockConfiguration={"BlockPublicAcls": True})
    forms.assert_refused(forms.post(public), 403, "AccessDenied")
    s3.delete_public_access_block(**address)
    controls = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    s3.put_bucket_ownership_controls(**address, OwnershipControls=controls)
    forms.assert_refused(forms.post(public), 400, "AccessControlListNotSupported")


# post-form


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def post_form(*arguments, env=ALICES_KEY):
    command = [binary(), "post-form", *arguments]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=20)


@pytest.fixture
def submit(browser, forms, tmp_path):
    """Uploads through the page that `post-form` prints. Gives the status and the URL that the browser got."""
    page = browser.new_page()

    def upload(prefix, *flags, name="cat.jpg", data=DATA, env=ALICES_KEY, delay=0):
        done = post_form(f"s3://{forms.bucket}/{prefix}", "--endpoint", forms.gateway.url, *flags, env=env)
        assert done.returncode == 0, done
        (tmp_path / "form.html").write_text(done.stdout)
        (tmp_path / name).write_bytes(data)
        page.goto((tmp_path / "form.html").as_uri())
        page.locator("input[type=file]").set_input_files(tmp_path / name)
        time.sleep(delay)
        with page.expect_navigation(wait_until="commit") as navigation:
            page.locator("[type=submit], button").click()
        return navigation.value.status, navigation.value.url

    yield upload
    page.close()


@pytest.mark.parametrize("flags", [[], ["--v2"]], ids=["v4", "v2"])
def test_chromium_uploads_through_the_printed_page(forms, submit, flags):
    prefix, name, data = "in/\"<é>&amp;'$/", "猫 1+1.bin", random.Random(2).randbytes(1 << 20)
    assert submit(prefix, *flags, name=name, data=data)[0] == 201
    assert forms.keys() == [prefix + name] and forms.get(prefix + name).body == data


def test_the_printed_page_sets_its_acl_and_sends_chromium_on(forms, submit):
    target = f"{forms.gateway.url}/{forms.bucket}/thanks.txt"
    forms.post([("key", "thanks.txt"), ("acl", "public-read"), ("Content-Type", "text/plain")])
    status, url = submit("", "--acl", "public-read", "--redirect", target)
    assert status == 200 and url.startswith(f"{target}?") and "key=cat.jpg" in url
    assert forms.get("cat.jpg", account=None).body == DATA


def test_the_printed_page_holds_to_its_size_its_time_and_its_signer(forms, submit):
    assert submit("in/", "--max-size", "9")[0] == 400
    assert submit("in/", "--config", forms.gateway.config, "--as", "bob", env={})[0] == 403
    assert submit("in/", "--expires", "1", delay=2)[0] == 403
    assert forms.keys() == []
    assert (
        submit("in/", "--max-size", "10", "--config", forms.gateway.config, "--as", "alice", env={})[0] == 201
    )


@pytest.mark.parametrize(
    "call, env",
    [
        ("s3://bucket/in/", {}),
        ("bucket/in/", ALICES_KEY),
        ("s3://bucket/in/ --acl everyone", ALICES_KEY),
        ("s3://bucket/in/ --max-size huge", ALICES_KEY),
        ("s3://bucket/in/ --redirect nowhere", ALICES_KEY),
    ],
)
def test_post_form_prints_no_page_that_could_not_work(call, env):
    done = post_form(*call.split(), env=env)
    assert done.returncode in (1, 2) and done.stdout == "" and done.stderr
