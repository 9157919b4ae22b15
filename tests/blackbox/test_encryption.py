"""Server-side encryption: what is on the disk, who can read it, and what damage and a change of keys do."""

import base64
import hashlib
import os
import subprocess

import pytest
from harness import ALICE, assert_error, keys, read, require, s3_error
from harness.access import BEHIND_PROXY, Bucket, allow, completion, deny
from harness.commands import run, scan
from harness.forms import form_request, sign_form
from harness.multipart import SMALLEST_PART, Upload
from harness.origin import Front, Origin, assert_not_whole, noise, table
from harness.running import reload
from harness.storage import KEYS_FILE, MANAGED, files, flip, kms, unnoticed, versioned, write_keys
from harness.tls import Authority, TlsSite

SEGMENT, OVERHEAD = 64 << 10, 28
STORED = SEGMENT + OVERHEAD
DATA = noise(3 * SEGMENT + 100, 1)
MASTER, PAYROLL, NEWER, OURS, THEIRS = (noise(32, seed) for seed in range(10, 15))
SSE = "x-amz-server-side-encryption"


def customer(key, prefix=""):
    names = (f"{prefix}SSECustomer{name}" for name in ("Algorithm", "Key", "KeyMD5"))
    return dict(zip(names, customer_headers(key).values(), strict=True))


def customer_headers(key):
    key, md5 = (base64.b64encode(each).decode() for each in (key, hashlib.md5(key).digest()))
    return {f"{SSE}-customer-algorithm": "AES256", f"{SSE}-customer-key": key, f"{SSE}-customer-key-md5": md5}


SCHEMES = {"managed": MANAGED, "kms": kms("payroll"), "customer": customer(OURS)}
every_scheme = pytest.mark.parametrize("asked", SCHEMES.values(), ids=SCHEMES)


def key_in(asked, prefix=""):
    """What a reader must give for an object that was written with these options."""
    return {prefix + name: value for name, value in asked.items() if name.startswith("SSECustomer")}


def scheme_of(options):
    """The same for a request's options as for an answer that agrees with them."""
    return [options.get(name) for name in ("ServerSideEncryption", "SSEKMSKeyId", "SSECustomerAlgorithm")]


def assert_nowhere(directory, *secrets):
    for path in files(directory):
        held = path.read_bytes() + b"".join(os.getxattr(path, name) for name in os.listxattr(path))
        assert not any(secret in held for secret in secrets), path


def by_default(s3, bucket, algorithm, key=None, **more):
    default = {"SSEAlgorithm": algorithm} | ({"KMSMasterKeyID": key} if key else {})
    rule = {"ApplyServerSideEncryptionByDefault": default, "BucketKeyEnabled": False} | more
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration={"Rules": [rule]})
    return rule


def through_proxy(gateway):
    """A client whose requests a trusted proxy says came over TLS."""
    client = gateway.client()
    client.meta.events.register(
        "before-send", lambda request, **_: request.headers.update({"x-forwarded-proto": "https"})
    )
    return client


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("encrypting")
    tables = KEYS_FILE + table("cache", dir="cache", disk="64MiB")
    made = TlsSite(directory, Authority(directory), tables=tables, settings={"max_buckets": 1000})
    write_keys(made, default=[MASTER], payroll=[PAYROLL])
    with made:
        yield made


@pytest.fixture(scope="module")
def s3(site):
    return site.tls.client()


@pytest.fixture
def bucket(site):
    return site.new_bucket()


@pytest.fixture
def keyed(launch):
    """A gateway of the test's own with a file of keys, its client, and the bucket `vault`."""
    gateway = launch(start=False, tables=KEYS_FILE)
    write_keys(gateway, default=[MASTER], payroll=[PAYROLL])
    (gateway.root / "vault").mkdir()
    return gateway.start(), gateway.client()


@every_scheme
def test_the_file_is_ciphertext_and_every_answer_is_about_the_clear_text(site, s3, bucket, asked):
    sizes = [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, 20 * SEGMENT]
    for size in sizes:
        data, key = noise(size, size), {"Bucket": bucket, "Key": f"{size:08}"}
        put = s3.put_object(**key, Body=data, **asked)
        got, head = (call(**key, **key_in(asked)) for call in (s3.get_object, s3.head_object))
        assert got["Body"].read() == data
        assert (head["ContentLength"], head["ETag"]) == (size, put["ETag"])
        assert scheme_of(put) == scheme_of(got) == scheme_of(head) == scheme_of(asked)
        assert (put["ETag"].strip('"') == hashlib.md5(data).hexdigest()) == (asked is MANAGED)
        stored = (site.root / bucket / key["Key"]).stat().st_size
        assert stored == size + OVERHEAD * max(1, -(-size // SEGMENT))
    assert [each["Size"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == sizes
    assert_nowhere(site.root / bucket, data[:32], data[-32:], MASTER, PAYROLL, OURS)


def test_the_stored_format_is_the_documented_one(site, s3, bucket):
    def decrypt(key, sealed):
        """GCM's ciphertext is CTR's, from the counter 2."""
        words = f"enc -d -aes-256-ctr -K {key.hex()} -iv {sealed[:12].hex()}00000002".split()
        return subprocess.check_output([require("openssl"), *words], input=sealed[12:-16])

    own_keys, nonces = set(), set()
    for name in "ab":
        s3.put_object(Bucket=bucket, Key=name, Body=DATA, **MANAGED)
        path = site.root / bucket / name
        # The record's field and scheme, then the wrapped key's length and version.
        wrapped = os.getxattr(path, "user.bucketgate").partition(bytes([18, 0, 61, 1]))[2][:60]
        own_keys.add(key := decrypt(MASTER, wrapped))
        stored = path.read_bytes()
        segments = [stored[at : at + STORED] for at in range(0, len(stored), STORED)]
        assert b"".join(decrypt(key, segment) for segment in segments) == DATA
        nonces |= {segment[:12] for segment in segments}
    assert (len(own_keys), len(nonces)) == (2, 8)


@every_scheme
def test_parts_and_ranges_are_read_across_every_boundary(site, s3, bucket, asked):
    parts, key = {2: SMALLEST_PART + b"odd", 7: DATA}, key_in(asked)
    upload = Upload(s3, bucket, **asked)
    for number, part in (7, b"sent again later"), *parts.items():
        answer = s3.upload_part(**upload.address, PartNumber=number, Body=part, **key)
        assert scheme_of(answer) == scheme_of(asked)
        upload.parts[number] = {"PartNumber": number, "ETag": answer["ETag"]}
    assert [each["Size"] for each in upload.listed(**key)] == [len(part) for part in parts.values()]
    assert_nowhere(site.root / bucket, SMALLEST_PART[:32], DATA[:32])
    upload.complete(**key)
    assert_nowhere(site.root / bucket, SMALLEST_PART[:32], DATA[:32])
    whole, seam = parts[2] + parts[7], len(parts[2])
    assert read(s3, bucket, "k", **key) == whole
    assert read(s3, bucket, "k", PartNumber=2, **key) == DATA
    assert read(s3, bucket, "k", Range="bytes=-101", **key) == whole[-101:]
    for edge in SEGMENT, seam - 3, seam, seam + SEGMENT, len(whole) - 1:
        for first, last in (edge - 1, edge - 1), (edge - 1, edge), (edge, edge + 2 * SEGMENT):
            assert read(s3, bucket, "k", Range=f"bytes={first}-{last}", **key) == whole[first : last + 1]
    with s3_error(416, "InvalidRange"):
        read(s3, bucket, "k", Range=f"bytes={len(whole)}-", **key)


def test_a_copy_is_encrypted_as_its_own_request_says(site, s3, bucket):
    kinds = SCHEMES | {"plain": {}, "other": customer(THEIRS)}
    for name, asked in kinds.items():
        s3.put_object(Bucket=bucket, Key=name, Body=DATA, **asked)
        source = {"CopySource": f"{bucket}/{name}"} | key_in(asked, "CopySource")
        for wanted in kinds.values():
            answer = s3.copy_object(Bucket=bucket, Key="copy", **source, **wanted)
            assert scheme_of(answer) == scheme_of(wanted)
            assert read(s3, bucket, "copy", **key_in(wanted)) == DATA
            assert (DATA[:32] in (site.root / bucket / "copy").read_bytes()) == (not wanted)


def test_a_copy_onto_itself_encrypts_an_object_or_changes_its_key(site, s3, bucket):
    key = {"Bucket": bucket, "Key": "k", "CopySource": f"{bucket}/k"}
    s3.put_object(Bucket=bucket, Key="k", Body=DATA)
    s3.copy_object(**key, **customer(OURS))
    assert_nowhere(site.root / bucket, DATA[:32])
    s3.copy_object(**key, **customer(OURS, "CopySource"), **customer(THEIRS))
    assert read(s3, bucket, "k", **customer(THEIRS)) == DATA
    s3.copy_object(**key, **customer(THEIRS, "CopySource"), MetadataDirective="REPLACE")
    assert (site.root / bucket / "k").read_bytes() == DATA


def test_a_part_is_copied_from_a_range_under_another_key(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=DATA, **customer(THEIRS))
    upload = Upload(s3, bucket, **customer(OURS))
    source = {"CopySource": f"{bucket}/source", "CopySourceRange": f"bytes=5-{SEGMENT + 5}"}
    both = customer(OURS) | customer(THEIRS, "CopySource")
    part = s3.upload_part_copy(**upload.address, PartNumber=1, **source, **both)["CopyPartResult"]
    upload.complete([{"PartNumber": 1, "ETag": part["ETag"]}], **customer(OURS))
    assert read(s3, bucket, "k", **customer(OURS)) == DATA[5 : SEGMENT + 6]


@pytest.mark.parametrize("metadata", ["xattr", "sidecar"])
def test_each_version_keeps_its_key_through_tags_deletes_a_scan_and_a_restart(launch, metadata):
    gateway = launch(settings=BEHIND_PROXY, backend={"metadata": metadata})
    s3 = through_proxy(gateway)
    key = {"Bucket": (bucket := versioned(gateway, s3)), "Key": "k"}
    kinds = [MANAGED, customer(OURS), {}, {"ServerSideEncryption": "aws:kms"}]
    ids = [s3.put_object(**key, Body=DATA[at:], **asked)["VersionId"] for at, asked in enumerate(kinds)]
    for version in ids:
        s3.put_object_tagging(**key, VersionId=version, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    scan(gateway.root)
    gateway.kill()
    gateway.start()
    s3 = through_proxy(gateway)
    for at, asked in reversed(list(enumerate(kinds))):
        assert read(s3, bucket, "k", **key_in(asked)) == DATA[at:]
        assert read(s3, bucket, "k", VersionId=ids[0]) == DATA
        s3.delete_object(**key, VersionId=ids[at])


def test_a_form_may_ask_for_encryption(site, s3, bucket):
    for asked, key in ({SSE: "AES256"}, {}), (customer_headers(OURS), customer(OURS)):
        fields = {"key": "k"} | asked
        signed = sign_form([{"bucket": bucket}, *({name: value} for name, value in fields.items())])
        response = site.tls.send(form_request(site.tls, bucket, [*fields.items(), *signed, ("file", DATA)]))
        assert response.status == 204, response
        assert read(s3, bucket, "k", **key) == DATA
        assert_nowhere(site.root / bucket, DATA[:32])


def test_a_default_covers_new_objects_whose_writers_do_not_say(site, s3, bucket):
    s3.put_object(Bucket=bucket, Key="before", Body=DATA)
    rule = by_default(s3, bucket, "aws:kms", "payroll")
    assert s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"]["Rules"] == [rule]
    s3.put_object(Bucket=bucket, Key="put", Body=DATA)
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/before")
    Upload(s3, bucket, "parts").add(1, DATA).complete()
    s3.put_object(Bucket=bucket, Key="own", Body=DATA, **MANAGED)
    s3.delete_bucket_encryption(Bucket=bucket)
    s3.put_object(Bucket=bucket, Key="after", Body=DATA)
    expected = dict.fromkeys(["put", "copy", "parts"], kms("payroll"))
    for key, asked in (expected | {"own": MANAGED, "before": {}, "after": {}}).items():
        got = s3.get_object(Bucket=bucket, Key=key)
        assert (got["Body"].read(), scheme_of(got)) == (DATA, scheme_of(asked))
        assert (DATA[:32] in (site.root / bucket / key).read_bytes()) == (not asked)
    with s3_error(404, "ServerSideEncryptionConfigurationNotFoundError"):
        s3.get_bucket_encryption(Bucket=bucket)


def test_a_default_must_make_sense_and_may_block_customer_keys(s3, bucket):
    by_default(s3, bucket, "AES256", BlockedEncryptionTypes={"EncryptionType": ["SSE-C"]})
    with s3_error(400, "InvalidArgument"):
        by_default(s3, bucket, "AES256", "payroll")
    with s3_error(400, "MalformedXML"):
        by_default(s3, bucket, "ROT13")
    for write in s3.put_object, s3.create_multipart_upload:
        with s3_error(403, "AccessDenied"):
            write(Bucket=bucket, Key="k", **customer(OURS))


def test_a_key_is_named_by_its_name_its_alias_or_its_arn(s3, bucket):
    for name in "alias/payroll", "arn:aws:kms:us-east-1:111111111111:key/payroll":
        s3.put_object(Bucket=bucket, Key="k", Body=DATA, **kms(name))
        got = s3.get_object(Bucket=bucket, Key="k")
        assert (got["SSEKMSKeyId"], got["Body"].read()) == (name, DATA)


def test_a_write_that_cannot_be_encrypted_as_asked_stores_nothing(site, s3, bucket):
    good, key_id = customer_headers(OURS), f"{SSE}-aws-kms-key-id"
    for status, code, headers in [
        (400, "InvalidArgument", {SSE: "aes:kms"}),
        (400, "InvalidArgument", {key_id: "payroll"}),
        (400, "InvalidArgument", {SSE: "AES256", key_id: "payroll"}),
        (400, "InvalidArgument", good | {SSE: "AES256"}),
        (400, "InvalidArgument", customer_headers(b"too short")),
        (400, "InvalidArgument", good | {f"{SSE}-customer-key": base64.b64encode(THEIRS).decode()}),
        *((400, "InvalidArgument", {k: v for k, v in good.items() if k != lost}) for lost in good),
        (400, "InvalidEncryptionAlgorithmError", good | {f"{SSE}-customer-algorithm": "DES"}),
        (400, "KMS.NotFoundException", {SSE: "aws:kms", key_id: "unknown"}),
        (400, "BadDigest", good | {"content-md5": base64.b64encode(bytes(16)).decode()}),
        (501, "NotImplemented", {SSE: "aws:kms:dsse"}),
        (501, "NotImplemented", {SSE: "aws:kms", f"{SSE}-context": "e30="}),
    ]:
        response = site.tls.call("PUT", f"/{bucket}/k", headers, b"data")
        assert_error(response, status, code)
        assert base64.b64encode(OURS) not in response.body
    assert files(site.root / bucket) == []


def test_a_customer_key_needs_tls_or_the_word_of_a_trusted_proxy(site, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=DATA, **customer(OURS))
    for method in "GET", "PUT":
        for claim in {}, {"x-forwarded-proto": "https"}:
            response = site.call(method, f"/{bucket}/k", customer_headers(OURS) | claim)
            assert_error(response, 400, "InvalidArgument")


def test_nothing_reads_or_adds_to_an_object_without_its_customer_key(site, s3, bucket):
    key = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**key, Body=DATA, **customer(OURS))
    upload, plain = Upload(s3, bucket, "parts", **customer(OURS)), Upload(s3, bucket, "plain")
    for code, given in ("InvalidRequest", {}), ("InvalidArgument", customer(THEIRS)):
        source = {"CopySource": f"{bucket}/k"} | key_in(given, "CopySource")
        with s3_error(400):
            s3.head_object(**key, **given)
        for call, options in [
            (s3.get_object, key | given),
            (s3.get_object_attributes, key | given | {"ObjectAttributes": ["Checksum"]}),
            (s3.upload_part, upload.address | given | {"PartNumber": 1, "Body": b"data"}),
            (s3.copy_object, source | {"Bucket": bucket, "Key": "copy"}),
            (s3.upload_part_copy, source | plain.address | {"PartNumber": 1}),
        ]:
            with s3_error(400, code):
                call(**options)
    assert (keys(s3, bucket), upload.listed(), plain.listed()) == (["k"], [], [])
    s3.put_object(Bucket=bucket, Key="managed", **MANAGED)
    with s3_error(400, "InvalidRequest"):
        read(s3, bucket, "managed", **customer(OURS))
    assert_error(site.call("GET", f"/{bucket}/managed", {SSE: "AES256"}), 400, "InvalidArgument")
    assert_nowhere(site.directory / "state", OURS, base64.b64encode(OURS))
    assert base64.b64encode(OURS) not in site.log.read_bytes()


def test_a_policy_can_demand_encryption_of_puts_and_of_uploads(site, s3, bucket):
    unencrypted = {"StringNotEquals": {f"s3:{SSE}": "AES256"}}
    Bucket(site, bucket).govern(allow("GetObject", to="*"), deny("PutObject", to="*", when=unencrypted))
    for write in s3.put_object, s3.create_multipart_upload:
        with s3_error(403, "AccessDenied"):
            write(Bucket=bucket, Key="k")
    Upload(s3, bucket, **MANAGED).add(1, DATA).complete()
    assert site.call("GET", f"/{bucket}/k", account=None).body == DATA


DAMAGE = {
    "a nonce": lambda stored, other: flip(stored, 0),
    "a later byte": lambda stored, other: flip(stored, 2 * STORED + 99),
    "the last tag": lambda stored, other: flip(stored, len(stored) - 1),
    "two segments swapped": lambda stored, other: (
        stored[STORED : 2 * STORED] + stored[:STORED] + stored[2 * STORED :]
    ),
    "another object's segment": lambda stored, other: stored[:STORED] + other[STORED:],
    "cut between segments": lambda stored, other: stored[: 2 * STORED],
    "cut by a byte": lambda stored, other: stored[:-1],
    "emptied": lambda stored, other: b"",
    "clear text": lambda stored, other: DATA,
}


@pytest.mark.parametrize("change", DAMAGE.values(), ids=DAMAGE)
def test_damaged_ciphertext_is_never_served_or_copied(site, s3, bucket, change):
    for key in "k", "other":
        s3.put_object(Bucket=bucket, Key=key, Body=DATA, **MANAGED)
    path = site.root / bucket / "k"
    with unnoticed(path):
        path.write_bytes(change(path.read_bytes(), path.with_name("other").read_bytes()))
    response = site.call("GET", f"/{bucket}/k")
    if response.status == 200:
        assert_not_whole(response, DATA)
    else:
        assert_error(response, 500, "InternalError")
    with s3_error(500, "InternalError"):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k")
    assert keys(s3, bucket) == ["k", "other"]


def test_a_file_that_others_touch_or_rename_is_still_decrypted(site, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=DATA, **MANAGED)
    Upload(s3, bucket, "parts", **MANAGED).add(3, DATA).complete()
    for key in "k", "parts":
        os.utime((site.root / bucket / key).rename(site.root / bucket / f"{key}.moved"), (1e9, 1e9))
        assert read(s3, bucket, f"{key}.moved") == DATA


def rewrap(gateway):
    done = run("rewrap", "--config", gateway.config)
    return done.returncode, done.stdout


def test_after_a_rewrap_the_old_master_keys_can_go(keyed):
    gateway, s3 = keyed
    versioned(gateway, s3, "vault")
    made = [
        s3.put_object(Bucket="vault", Key="k", Body=DATA, **asked)["VersionId"]
        for asked in (MANAGED, {}, kms("payroll"))
    ]

    def state():
        answers = [s3.get_object(Bucket="vault", Key="k", VersionId=version) for version in made]
        told = [(each["Body"].read(), each["ETag"], each["LastModified"]) for each in answers]
        return told, [path.read_bytes() for path in files(gateway.root)]

    before = state()
    write_keys(gateway, default=[NEWER, MASTER], payroll=[THEIRS, PAYROLL])
    assert reload(gateway) and state() == before
    assert rewrap(gateway) == (0, "rewrapped 2 keys, 0 failures\n")
    assert rewrap(gateway) == (0, "rewrapped 0 keys, 0 failures\n")
    write_keys(gateway, default=[NEWER], payroll=[THEIRS])
    assert reload(gateway) and state() == before


def test_an_object_waits_for_its_missing_master_key(keyed):
    gateway, s3 = keyed
    s3.put_object(Bucket="vault", Key="k", Body=DATA, **kms("payroll"))
    write_keys(gateway, default=[PAYROLL], payroll=[NEWER])
    assert reload(gateway)
    with s3_error(500, "InternalError"):
        read(s3, "vault", "k")
    assert rewrap(gateway) == (1, "rewrapped 0 keys, 1 failures\n")
    write_keys(gateway, payroll=[NEWER, PAYROLL])
    assert reload(gateway) and read(s3, "vault", "k") == DATA


def test_an_upload_that_spans_a_rotation_does_not_depend_on_the_old_key(keyed):
    gateway, s3 = keyed
    upload, late = (Upload(s3, "vault", key, **MANAGED).add(1, DATA) for key in ("k", "late"))
    write_keys(gateway, default=[NEWER, MASTER])
    assert reload(gateway)
    rewrap(gateway)
    upload.complete()
    write_keys(gateway, default=[NEWER])
    assert reload(gateway) and read(s3, "vault", "k") == DATA
    with s3_error(500, "InternalError"):
        late.complete()
    assert keys(s3, "vault") == ["k"]


def test_the_generated_master_key_gives_way_to_a_file_of_keys(launch):
    gateway = launch()
    s3, bucket = gateway.client(), gateway.new_bucket()
    s3.put_object(Bucket=bucket, Key="k", Body=DATA, **MANAGED)
    generated = gateway.directory / "state/secrets/master.json"
    assert generated.stat().st_mode & 0o777 == 0o600
    write_keys(gateway, default=[MASTER])
    gateway.configure(tables=KEYS_FILE)
    assert reload(gateway) and read(s3, bucket, "k") == DATA
    assert rewrap(gateway) == (0, "rewrapped 1 keys, 0 failures\n")
    gateway.configure(tables=KEYS_FILE, settings={"state": "another"})
    gateway.restart()
    assert read(gateway.client(), bucket, "k") == DATA


def test_importing_a_state_never_discards_the_generated_master_key(launch):
    ours, theirs = launch(), launch()
    assert run("state", "export", ours.directory / "keyless", "--config", theirs.config).returncode == 0
    for each in ours, theirs:
        (each.root / "vault").mkdir()
        Bucket(each, "vault").must(ALICE, "PUT /k", DATA, server_side_encryption="AES256")
    assert run("state", "export", ours.directory / "keyed", "--config", theirs.config).returncode == 0
    for name, status in ("keyless", 0), ("keyed", 1):
        done = run("state", "import", ours.directory / name, "--replace", "--config", ours.config)
        assert done.returncode == status, done
        assert ours.call("GET", "/vault/k").body == DATA


def test_no_checksum_of_the_clear_text_is_kept_unasked(site, bucket):
    box = Bucket(site, bucket)
    box.must(ALICE, "PUT /put", DATA, server_side_encryption="aws:kms")
    upload = box.must(ALICE, "POST /parts?uploads", server_side_encryption="aws:kms").text("UploadId")
    part = box.must(ALICE, f"PUT /parts?uploadId={upload}&partNumber=1", DATA)
    box.must(ALICE, f"POST /parts?uploadId={upload}", completion(part))
    for key in "put", "parts":
        told = box.must(ALICE, f"HEAD /{key}", checksum_mode="ENABLED").headers
        assert not [name for name in told if "checksum" in name]


def test_a_bad_file_of_keys_is_refused_without_quoting_a_key(launch):
    gateway = launch(start=False, tables=KEYS_FILE)
    write_keys(gateway)
    key = MASTER.hex()
    for text in f'a = "{key}0"', f"a = {key}", f'a = ["{key}", 1]', f'a = "{key}', "a = []":
        (gateway.directory / "keys.toml").write_text(text)
        done = run("check", "--config", gateway.config)
        assert done.returncode == 1 and "keys.toml" in done.stderr and key[8:40] not in done.stderr, done


@every_scheme
def test_the_cache_holds_nothing_of_an_encrypted_file(site, s3, bucket, asked):
    s3.put_bucket_accelerate_configuration(Bucket=bucket, AccelerateConfiguration={"Status": "Enabled"})
    secret = noise(SEGMENT, 99)
    for key, data, how in ("secret", secret, asked), ("plain", DATA, {}):
        s3.put_object(Bucket=bucket, Key=key, Body=data, **how)
        for _ in range(2):
            got = s3.get_object(Bucket=bucket, Key=key, **key_in(how))
            assert got["Body"].read() == data
        assert ("hit" in got["ResponseMetadata"]["HTTPHeaders"]["cache-status"]) == (not how)
    assert_nowhere(site.directory / "cache", secret[:32])


def test_an_upstream_does_the_encrypting_and_a_customer_key_passes_the_cache_by(launch, site, bucket):
    key = {"access_key": ALICE.access_key, "secret_key": ALICE.secret_key}
    tables = table("backends.far", type="s3", endpoint=site.tls.url, ca_file=str(site.tls.root), **key)
    tables += table("buckets.edge", backend="far", source=bucket, cache=True)
    edge = launch(settings=BEHIND_PROXY, tables=tables + table("cache", dir="cache", disk="64MiB"))
    s3, secret = through_proxy(edge), noise(5 * SEGMENT, 98)
    for name, asked in SCHEMES.items():
        s3.put_object(Bucket="edge", Key=name, Body=DATA, **asked)
        got = s3.get_object(Bucket="edge", Key=name, **key_in(asked))
        assert (got["Body"].read(), scheme_of(got)) == (DATA, scheme_of(asked))
    s3.put_object_acl(Bucket="edge", Key="kms", ACL="public-read")
    assert site.client().head_object(Bucket=bucket, Key="kms")["SSEKMSKeyId"] == "payroll"
    s3.put_object(Bucket="edge", Key="kms", **kms("arn:aws:kms:us-east-1:999999999999:key/payroll"))
    assert s3.head_object(Bucket="edge", Key="kms")["SSEKMSKeyId"] == "payroll"
    with s3_error(400, "KMS.NotFoundException"):
        s3.put_object(Bucket="edge", Key="kms", **kms("unknown"))
    upload = Upload(s3, "edge", **customer(OURS))
    with s3_error(400, "InvalidArgument"):
        s3.upload_part(**upload.address, PartNumber=1, Body=secret, **customer(THEIRS))
    part = s3.upload_part(**upload.address, PartNumber=1, Body=secret, **customer(OURS))
    upload.complete([{"PartNumber": 1, "ETag": part["ETag"]}], **customer(OURS))
    source = {"CopySource": "edge/k"} | customer(OURS, "CopySource")
    s3.copy_object(Bucket="edge", Key="copy", **source, **customer(THEIRS))
    for name, right, wrong in ("k", OURS, THEIRS), ("copy", THEIRS, OURS):
        assert read(s3, "edge", name, **customer(right)) == secret
        with s3_error(400, "InvalidPart"):
            s3.get_object(Bucket="edge", Key=name, PartNumber=2, **customer(right))
        for given in {}, customer(wrong):
            for call in s3.get_object, s3.head_object:
                with s3_error(400):
                    call(Bucket="edge", Key=name, **given)
    assert_nowhere(site.root / bucket, DATA[:32], secret[:32])
    assert_nowhere(edge.directory, secret[:32], OURS, base64.b64encode(OURS))
    s3.delete_object(Bucket="edge", Key="k")
    s3.delete_object(Bucket="edge", Key="copy", VersionId="null")
    assert keys(s3, "edge") == sorted(SCHEMES)


def test_an_upstream_that_does_not_encrypt_is_not_said_to(launch, gateway):
    def forgetful(exchange):
        response = exchange.relay()
        response.headers.pop(SSE, None)
        return exchange.reply(response)

    with Origin(gateway) as origin:
        origin.script(forgetful)
        edge = Front(launch, origin).start()
        for call in "PUT /k", "POST /k?uploads":
            assert_error(edge.ask(ALICE, call, server_side_encryption="AES256"), 501, "NotImplemented")
