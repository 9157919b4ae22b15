"""The TLS port: certificates and their renewal, HTTP/2, and what policies and logs learn of it."""

import hashlib
import json
import ssl
import subprocess
import time
from contextlib import suppress

import pytest
from harness import (
    ALICE,
    BOB,
    Connection,
    Response,
    assert_error,
    presign_v4,
    read,
    require,
    sign_v4,
    temporary_files,
)
from harness.access import allow, deny
from harness.http2 import Http2
from harness.multipart import SMALLEST_PART, Upload
from harness.origin import MIB, noise
from harness.running import PATIENCE, edit, eventually, is_closed, logged, metric, reload
from harness.tls import LOOPBACK, RSA, Authority, Pair, TlsSite, replace

parametrize = pytest.mark.parametrize
LARGE = noise(6 * MIB + 17)
DAY = 86_400
VERSIONS = [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="module")
def named(authority):
    """The wildcard comes first, so that order alone cannot make the exact name win."""
    return {
        "wildcard": authority.issue("*.s3.example.test"),
        "exact": authority.issue("special.s3.example.test", "other.test", days=10),
        "rsa": authority.issue("rsa.test", kind=RSA),
    }


@pytest.fixture(scope="module")
def site(tmp_path_factory, authority, named):
    options = {
        "settings": {"domains": ["s3.example.test"]},
        "tables": '[access_log]\ninterval = "100ms"\nfile = "access.log"\n',
    }
    with TlsSite(tmp_path_factory.mktemp("tls"), authority, more=named.values(), **options) as running:
        running.example.fill("k").must(ALICE, "PUT /large", LARGE)
        yield running


@pytest.fixture
def own(tmp_path, authority):
    """A gateway whose certificates a test may change."""
    with TlsSite(tmp_path, authority) as running:
        running.example.fill("k")
        yield running


# HTTP/1.1


@parametrize("signature", ["s3v4", "s3"])
def test_boto3_writes_and_reads_over_tls(site, signature):
    s3, bucket = site.tls.client(signature=signature), site.new_bucket()
    for data in b"", b"small", LARGE:
        s3.put_object(Bucket=bucket, Key="k", Body=data)
        assert read(s3, bucket, "k") == data == (site.root / bucket / "k").read_bytes()
    assert read(s3, bucket, "k", Range=f"bytes=5-{3 * MIB}") == LARGE[5 : 3 * MIB + 1]


def test_a_multipart_upload_over_tls_is_located_at_https(site):
    bucket = site.new_bucket()
    done = Upload(site.tls.client(), bucket).add(1, SMALLEST_PART).add(2, b"end").complete()
    assert done["Location"].startswith(site.tls.url)
    assert site.call("GET", f"/{bucket}/k").body == SMALLEST_PART + b"end"


@parametrize("version", VERSIONS, ids=lambda version: version.name)
@parametrize("alpn", [[], ["http/1.1"]], ids=str)
def test_a_client_that_does_not_offer_http2_keeps_a_connection_of_http1(site, version, alpn):
    with site.tls.connect(alpn=alpn, version=version) as connection:
        for key, data in ("k", b"k"), ("large", LARGE), ("k", b"k"):
            assert (
                connection.exchange(sign_v4(site.tls.request("GET", f"/example-bucket/{key}"))).body == data
            )


def test_with_http2_off_a_client_that_offers_it_gets_http1_and_its_continue(tmp_path, authority):
    with TlsSite(tmp_path, authority) as site:
        edit(site, "[tls]", "[tls]\nhttp2 = false")
        site.restart()
        with site.tls.connect(alpn=["h2", "http/1.1"]) as connection:
            assert connection.socket.selected_alpn_protocol() == "http/1.1"
            request = site.tls.request("PUT", f"/{site.example.name}/k", {"expect": "100-continue"}, b"k")
            connection.send(sign_v4(request).head())
            assert connection.receive().status == 100
            connection.send(b"k")
            assert connection.receive().status == 200


def test_plain_http_at_the_tls_port_is_not_served_and_harms_nobody(site):
    with site.tls.connect() as bystander, Connection(site.tls.port) as plain:
        plain.send(sign_v4(site.tls.request("GET", "/example-bucket/k")))
        with suppress(ConnectionResetError):
            assert not plain.reader.read().startswith(b"HTTP/1.1 200")
        assert bystander.exchange(sign_v4(site.tls.request("GET", "/example-bucket/k"))).body == b"k"


def test_connection_close_is_honoured_over_tls(site):
    request = sign_v4(site.tls.request("GET", "/example-bucket/large", {"connection": "close"}))
    with site.tls.connect() as connection:
        assert connection.exchange(request).body == LARGE and is_closed(connection)


# Certificates


@parametrize(
    "name, chosen",
    [
        ("special.s3.example.test", "exact"),
        ("other.test", "exact"),
        ("OTHER.Test", "exact"),
        ("photos.s3.example.test", "wildcard"),
        ("rsa.test", "rsa"),
        ("a.b.s3.example.test", "default"),
        ("s3.example.test", "default"),
        ("unknown.test", "default"),
        pytest.param("127.0.0.1", "default", id="no-sni"),
    ],
)
def test_the_certificate_is_chosen_by_sni(site, named, name, chosen):
    assert site.tls.certificate(name) == named.get(chosen, site.pair).der


def test_the_soonest_expiry_is_a_metric(site):
    expiry = metric(site, "certificate_expiry_timestamp_seconds")
    assert expiry == pytest.approx(time.time() + 10 * DAY, abs=DAY)


def test_the_whole_chain_in_the_file_is_sent(tmp_path, authority):
    intermediate = Authority(tmp_path, authority)
    pair = intermediate.issue("chained.test")
    leaf = pair.der
    replace(pair.cert, pair.cert.read_bytes() + intermediate.cert.read_bytes())
    with TlsSite(tmp_path, authority, more=[pair]) as site:
        assert site.tls.certificate("chained.test") == leaf


def test_sighup_takes_renewed_and_added_certificates_and_keeps_connections(own, authority):
    renewed, added = authority.issue(LOOPBACK), authority.issue("added.test")
    with own.tls.connect() as earlier:
        renewed.copy_to(own.pair)
        own.config.write_text(own.config.read_text() + added.table("[[tls.certificates]]"))
        assert reload(own)
        assert (own.tls.certificate(), own.tls.certificate("added.test")) == (renewed.der, added.der)
        assert earlier.exchange(sign_v4(own.tls.request("GET", "/example-bucket/k"))).body == b"k"


@parametrize("way", ["rename", "overwrite", "symlink"])
def test_changed_files_are_taken_without_a_signal(own, authority, way):
    renewed = authority.issue(LOOPBACK, days=90)
    for source, target in zip(renewed, own.pair, strict=True):
        if way == "rename":
            replace(target, source.read_bytes())
        elif way == "overwrite":
            target.write_bytes(source.read_bytes())
        else:
            target.unlink()
            target.symlink_to(source)
    eventually(lambda: own.tls.certificate() == renewed.der, "the new certificate is shown")
    later = time.time() + 89 * DAY
    eventually(lambda: metric(own, "certificate_expiry_timestamp_seconds") > later, "the metric follows")


def test_a_certificate_for_sni_is_renewed_too(tmp_path, authority):
    files = authority.issue("old.test").copy_to(Pair(tmp_path / "sni.pem", tmp_path / "sni.key"))
    with TlsSite(tmp_path, authority, more=[files]) as site:
        renewed = authority.issue("new.test").copy_to(files)
        eventually(lambda: site.tls.certificate("new.test") == renewed.der, "the new name is known")
        assert site.tls.certificate("old.test") == site.pair.der


def spoil(pair, fault, authority):
    """Returns the file at fault."""
    path = pair.cert if fault.endswith("cert") else pair.key
    if fault.startswith("missing"):
        path.unlink()
    elif fault.startswith("cut"):
        replace(path, path.read_bytes()[:100])
    elif fault.startswith("empty"):
        replace(path, b"")
    else:
        replace(path, authority.issue(LOOPBACK).key.read_bytes())
    return path


@parametrize("fault", ["another-key", "cut-cert"])
def test_a_bad_pair_leaves_the_old_one_until_a_good_one_comes(own, authority, fault):
    old = own.pair.der
    spoil(own.pair, fault, authority)
    eventually(lambda: logged(own, level="ERROR"), "the fault is logged")
    assert own.tls.certificate() == old
    reload(own)
    assert own.tls.certificate() == old and own.secure.may(ALICE, "GET /k")
    renewed = authority.issue(LOOPBACK).copy_to(own.pair)
    eventually(lambda: own.tls.certificate() == renewed.der, "the good pair is taken")


@parametrize("fault", ["another-key", "cut-cert", "cut-key", "empty-cert", "missing-cert", "missing-key"])
@parametrize("place", ["default", "sni"])
def test_a_bad_pair_stops_check_and_the_start_and_is_named(tmp_path, authority, fault, place):
    other = authority.issue("other.test")
    site = TlsSite(tmp_path, authority, more=[other])
    assert site.run("check").returncode == 0
    pair = site.pair if place == "default" else other
    secret = pair.key.read_text().splitlines()[1]
    path = spoil(pair, fault, authority)
    # Either file of a mismatched pair may be the wrong one.
    name = path.stem if fault == "another-key" else path.name
    for done in site.run("check"), site.run("serve"):
        assert done.returncode == 1 and name in done.stderr and secret not in done.stderr, done


def test_the_tls_address_changes_only_at_a_restart(own):
    edit(own, own.tls.host, f"127.0.0.2:{own.tls.port}")
    assert not reload(own) and own.secure.may(ALICE, "GET /k")


# HTTP/2


def curl(site, *arguments, **options):
    """Returns curl's account of each transfer."""
    common = ["-q", "--http2", "--no-progress-meter", "--noproxy", "*", "--cacert", site.tls.root]
    command = [require("curl"), *common, "--write-out", "%{json}\n", *arguments]
    done = subprocess.run(command, capture_output=True, timeout=2 * PATIENCE, **options)
    transfers = [json.loads(line) for line in done.stdout.splitlines()]
    assert done.returncode == 0 and {str(each["http_version"]) for each in transfers} == {"2"}, done
    return transfers


def presigned(site, method, target, account=ALICE):
    return site.tls.url + presign_v4(site.tls.request(method, target), account).target


@pytest.fixture
def fetch(site, tmp_path):
    """Makes one request over HTTP/2."""

    def run(url, *arguments, **options):
        head, body = tmp_path / "head", tmp_path / "body"
        body.write_bytes(b"")
        [transfer] = curl(site, "--dump-header", head, "--output", body, *arguments, url, **options)
        fields = (line.partition(": ") for line in head.read_text().splitlines())
        return Response(transfer["http_code"], {name: value for name, _, value in fields}, body.read_bytes())

    return run


@parametrize("size", [0, 5, len(LARGE)])
def test_an_object_goes_up_and_down_over_http2(site, fetch, tmp_path, size):
    target, data = f"/{site.new_bucket()}/a%20b/%C3%A9", LARGE[:size]
    (tmp_path / "data").write_bytes(data)
    stored = fetch(presigned(site, "PUT", target), "--upload-file", tmp_path / "data")
    assert (stored.status, stored.headers["etag"]) == (200, f'"{hashlib.md5(data).hexdigest()}"')
    got = fetch(presigned(site, "GET", target))
    assert (got.status, got.headers["content-length"], got.body == data) == (200, str(size), True)
    assert fetch(presigned(site, "DELETE", target), "--request", "DELETE").status == 204


def test_ranges_conditions_and_head_work_over_http2(site, fetch):
    url = presigned(site, "GET", "/example-bucket/large")
    for first, last in (0, 0), (7, 3 * MIB), (len(LARGE) - 9, len(LARGE) - 1):
        part = fetch(url, "--range", f"{first}-{last}")
        assert (part.status, part.headers["content-range"]) == (206, f"bytes {first}-{last}/{len(LARGE)}")
        assert part.body == LARGE[first : last + 1]
    head = fetch(presigned(site, "HEAD", "/example-bucket/large"), "--head")
    assert (head.status, head.headers["content-length"]) == (200, str(len(LARGE))) and "date" in head.headers
    unchanged = fetch(url, "--header", f"if-none-match: {head.headers['etag']}")
    assert (unchanged.status, unchanged.body) == (304, b"")


def test_errors_over_http2_are_s3s(site, fetch):
    absent = fetch(presigned(site, "GET", "/example-bucket/absent"))
    assert_error(absent, 404, "NoSuchKey")
    assert absent.text("RequestId") == absent.headers["x-amz-request-id"]
    assert fetch(presigned(site, "HEAD", "/example-bucket/absent"), "--head").status == 404
    assert_error(fetch(presigned(site, "GET", "/example-bucket/k", BOB)), 403, "AccessDenied")
    assert_error(fetch(presigned(site, "GET", "/example-bucket/k"), "--range", "9-"), 416, "InvalidRange")


def test_the_authority_is_the_signed_host_and_can_name_the_bucket(site, fetch):
    host = f"example-bucket.s3.example.test:{site.tls.port}"
    signing = ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", f"{ALICE.access_key}:{ALICE.secret_key}"]
    signing += ["--header", f"x-amz-content-sha256: {hashlib.sha256().hexdigest()}"]
    got = fetch(f"https://{host}/k", "--resolve", f"{host}:127.0.0.1", *signing)
    assert (got.status, got.body) == (200, b"k")


def test_many_streams_share_one_connection(site, tmp_path):
    bucket = site.new_bucket()
    objects = {f"k{number}": noise(number * 5_000, number) for number in range(60)}
    uploads, downloads = [], []
    for key, data in objects.items():
        (tmp_path / key).write_bytes(data)
        uploads += ["--upload-file", key, presigned(site, "PUT", f"/{bucket}/{key}")]
        downloads += ["--output", f"{key}.back", presigned(site, "GET", f"/{bucket}/{key}")]
    for arguments in uploads, downloads:
        transfers = curl(site, "--parallel", "--parallel-max", "60", *arguments, cwd=tmp_path)
        assert [each["http_code"] for each in transfers] == [200] * len(objects)
        assert sum(each["num_connects"] for each in transfers) == 1
    assert [key for key, data in objects.items() if (tmp_path / f"{key}.back").read_bytes() != data] == []


def test_a_stalled_refused_or_cancelled_stream_holds_up_no_other_and_stores_nothing(site):
    box = site.bucket().fill("k")

    def request(method, body=b"", account=ALICE):
        return sign_v4(
            site.tls.request(method, f"/{box.name}/k", body=body), account, payload="UNSIGNED-PAYLOAD"
        )

    with Http2(site.tls) as client:
        stalled = client.begin(request("PUT", b"never whole"))
        client.write(stalled, b"never", last=False)
        assert b"AccessDenied" in client.body(client.begin(request("PUT", b"unsent", BOB)))
        assert client.body(client.begin(request("GET"))) == b"k"
        client.cancel(stalled)
        assert client.body(client.begin(request("GET"))) == b"k"
        eventually(lambda: metric(site, "requests_in_flight") == 0, "the cancelled upload has ended")
    eventually(lambda: not temporary_files(site.root / box.name), "nothing is left of it")
    assert box.must(ALICE, "GET /k").body == b"k"


# Policies and logs


def test_secure_transport_is_true_only_at_the_tls_port(site, fetch):
    box = site.bucket().fill("k")
    box.govern(allow("GetObject", to="*"), deny(to="*", when={"Bool": {"aws:SecureTransport": "false"}}))
    target = f"/{box.name}/k"
    assert site.tls.call("GET", target, account=None).body == fetch(site.tls.url + target).body == b"k"
    for headers in {}, {"x-forwarded-proto": "https"}:
        assert_error(site.call("GET", target, headers, account=None), 403, "AccessDenied")


def access_log_line(site, response):
    def lines():
        path = site.directory / "access.log"
        whole = path.read_text().split("\n")[:-1] if path.exists() else []
        return [line for line in whole if response.headers["x-amz-request-id"] in line]

    [line] = eventually(lines, "the request is in the access log")
    return line


@parametrize("version", VERSIONS, ids=lambda version: version.name)
def test_the_access_log_gives_the_cipher_suite_and_the_version(site, version):
    with site.tls.connect(version=version) as connection:
        response = connection.exchange(sign_v4(site.tls.request("GET", "/example-bucket/k")))
        suite, protocol = connection.socket.cipher()[0], connection.socket.version()
    cipher, _, host, tls = access_log_line(site, response).split()[-6:-2]
    assert (host, tls) == (site.tls.host, protocol)

    def essence(name):
        """OpenSSL, IANA and rustls each spell a suite in their own way."""
        for noise_word in "TLS13", "TLS", "WITH", "_", "-":
            name = name.replace(noise_word, "")
        return name.removesuffix("SHA256")

    assert essence(cipher) == essence(suite)


def test_the_access_log_tells_http2_from_plain_http(site, fetch):
    secure = access_log_line(site, fetch(presigned(site, "GET", "/example-bucket/k")))
    assert " HTTP/2" in secure and " 127.0.0.1 " in secure and secure.split()[-3] == "TLSv1.3"
    cipher, _, _, tls = access_log_line(site, site.example.ask(ALICE, "GET /k")).split()[-6:-2]
    assert (cipher, tls) == ("-", "-")
