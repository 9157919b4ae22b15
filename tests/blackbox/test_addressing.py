"""How a request names its bucket, key and operation, directly or through a proxy."""

import socket
import subprocess
from contextlib import contextmanager

import pytest
from harness import (
    Connection,
    assert_error,
    free_port,
    keys,
    presign_v2,
    presign_v4,
    read,
    require,
    sign_v2,
    sign_v4,
    wait_until,
)

parametrize = pytest.mark.parametrize

NGINX = """
daemon off; master_process off; pid nginx.pid; events {}
http {
    access_log off;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
    server { listen 127.0.0.1:PORT; location / { proxy_pass UPSTREAM; proxy_set_header HEADER $http_host; } }
}
"""


@contextmanager
def nginx(directory, gateway, header):
    """A connection to an nginx that passes the client's Host on in `header`."""
    port, config = free_port(), directory / "nginx.conf"
    config.write_text(
        NGINX.replace("PORT", str(port)).replace("UPSTREAM", gateway.url).replace("HEADER", header)
    )

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([require("nginx"), "-e", "stderr", "-p", directory, "-c", config]) as process:
        try:
            wait_until(listens, "nginx listens")
            with Connection(port) as connection:
                yield connection
        finally:
            process.kill()


@parametrize("host", ["{}.localhost", "{}.localhost:9000", "{}.s3.example.test", "{}.S3.Example.Test:80"])
def test_subdomain_names_the_bucket(gateway, s3, bucket, host):
    headers = {"host": host.format(bucket)}
    assert gateway.call("PUT", "/a/b", headers, b"data").status == 200
    assert read(s3, bucket, "a/b") == b"data"
    assert gateway.call("GET", "/", headers).texts("Key") == ["a/b"]


@parametrize("suffix", ["", ":9000", ".s3.example.test"])
@parametrize("sign", [sign_v2, presign_v2])
def test_sigv2_signs_the_bucket_that_the_host_names(gateway, s3, bucket, suffix, sign):
    name = f"{bucket}.example.test"
    s3.create_bucket(Bucket=name)
    headers = {"host": name + suffix}
    assert gateway.send(sign(gateway.request("PUT", "/k", headers, b"data"), bucket=name)).status == 200
    assert gateway.send(sign(gateway.request("GET", "/", headers), bucket=name)).texts("Key") == ["k"]


def test_host_that_is_a_bucket_name_is_a_cname(gateway, s3, bucket):
    name = f"{bucket}.example.test"
    s3.create_bucket(Bucket=name)
    assert gateway.call("PUT", f"/{bucket}/k", {"host": name}).status == 200
    assert (keys(s3, name), keys(s3, bucket)) == ([f"{bucket}/k"], [])


@parametrize("host", ["localhost", "s3.example.test:9000", "unknown.example.test", "[::1]:9000", "{}"])
def test_any_other_host_is_path_style(gateway, bucket, host):
    assert gateway.call("GET", f"/{bucket}", {"host": host.format(bucket)}).text("Name") == bucket


def test_bucket_can_be_created_and_deleted_by_subdomain(gateway, bucket):
    headers = {"host": f"{bucket}-new.localhost"}
    assert [gateway.call(method, "/", headers).status for method in ("PUT", "DELETE")] == [200, 204]
    assert_error(gateway.call("GET", "/", headers), 404, "NoSuchBucket")


def test_bucket_path_may_end_in_a_slash(gateway, bucket):
    assert gateway.call("GET", f"/{bucket}/").text("Name") == bucket


@parametrize("path, key", [("a+b", "a+b"), ("a%2Fb", "a/b"), ("%2541", "%41"), ("%c3%a9", "é"), ("/a", "/a")])
def test_path_is_decoded_exactly_once(gateway, s3, bucket, path, key):
    assert gateway.send(sign_v2(gateway.request("PUT", f"/{bucket}/{path}"))).status == 200
    assert keys(s3, bucket) == [key]


def test_path_that_is_not_utf8_is_invalid(gateway, bucket):
    assert_error(gateway.call("GET", f"/{bucket}/%FF%FE"), 400, "InvalidURI")


@parametrize("method", ["PUT", "DELETE"])
def test_unknown_subresource_never_falls_through(gateway, s3, bucket, method):
    assert_error(gateway.call(method, f"/{bucket}?frobnicate"), 501, "NotImplemented")
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    assert_error(gateway.call(method, f"/{bucket}/k?frobnicate"), 501, "NotImplemented")
    assert read(s3, bucket, "k") == b"old"


@parametrize("method, path", [("PATCH", "/{}/k"), ("POST", "/{}/k"), ("DELETE", "/"), ("PUT", "/")])
def test_method_without_an_operation_is_not_allowed(gateway, bucket, method, path):
    assert_error(gateway.call(method, path.format(bucket)), 405, "MethodNotAllowed")


@parametrize("sign", [sign_v4, presign_v4])
@parametrize(
    "header, trusted, status",
    [("Host", [], 200), ("X-Forwarded-Host", ["127.0.0.1"], 200), ("X-Forwarded-Host", [], 403)],
)
def test_request_signed_for_a_proxy_needs_its_host_or_trust(launch, tmp_path, sign, header, trusted, status):
    gateway = launch(settings={"trusted_proxies": trusted})
    bucket = gateway.new_bucket()
    request = sign(gateway.request("PUT", f"/{bucket}/a%20b%2Bc", {"host": "proxy:10300"}, b"data"))
    with nginx(tmp_path, gateway, header) as proxy:
        assert proxy.exchange(request).status == status
    assert gateway.call("GET", f"/{bucket}").texts("Key") == (["a b+c"] if status == 200 else [])
