"""A bucket as a website, and requests from other origins."""

import pytest
from harness import ALICE, assert_error, browser, read, s3_error
from harness.access import Site, allow

DOMAIN = "web.localhost"
INDEX = {"IndexDocument": {"Suffix": "index.html"}}
WITH_ERROR = INDEX | {"ErrorDocument": {"Key": "error.html"}}
ORIGIN = "https://app.example.test"
RULE = {
    "AllowedOrigins": ["https://*.example.test"],
    "AllowedMethods": ["GET", "PUT"],
    "AllowedHeaders": ["x-amz-meta-*"],
    "ExposeHeaders": ["ETag"],
    "MaxAgeSeconds": 60,
}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("website"), settings={"website_domains": [DOMAIN]}) as running:
        yield running


@pytest.fixture(scope="module")
def s3(gateway):
    return gateway.client()


@pytest.fixture
def visit(gateway, s3, bucket):
    """Makes the bucket a site of public pages, each holding its own key, and gives a way to ask it."""
    for key in "index.html", "docs/index.html", "error.html":
        s3.put_object(Bucket=bucket, Key=key, Body=key, ACL="public-read")
    configure(s3, bucket, INDEX)

    def ask(path, method="GET", **headers):
        return gateway.call(method, path, {"host": f"{bucket}.{DOMAIN}"} | headers, account=None)

    return ask


def configure(s3, bucket, website):
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=website)


def share(s3, bucket, *rules):
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})


def routed(redirect, **condition):
    return INDEX | {
        "RoutingRules": [{"Redirect": redirect} | ({"Condition": condition} if condition else {})]
    }


def page(response):
    return response.status, response.body.decode()


def sent_to(response):
    return response.status, response.headers.get("location")


def assert_html_error(response, status, code):
    assert (response.status, response.headers["content-type"]) == (status, "text/html; charset=utf-8")
    assert f"<li>Code: {code}</li>" in response.body.decode()


def test_a_folder_is_its_index_document_and_gains_its_slash(visit):
    assert page(visit("/")) == page(visit("/?acl")) == (200, "index.html")
    assert page(visit("/docs/")) == (200, "docs/index.html")
    assert sent_to(visit("/docs")) == (302, "/docs/")
    assert visit("/", "HEAD").headers["content-length"] == "10"
    assert visit("/", **{"if-none-match": visit("/").headers["etag"]}).status == 304


def test_errors_are_html_until_there_is_an_error_document(s3, bucket, visit):
    assert_html_error(visit("/missing"), 403, "AccessDenied")
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read-write")
    assert_html_error(visit("/missing"), 404, "NoSuchKey")
    assert_html_error(visit("/index.html", "DELETE"), 405, "MethodNotAllowed")
    assert_html_error(visit("/", host=f"nobody.{DOMAIN}"), 404, "NoSuchBucket")
    configure(s3, bucket, WITH_ERROR)
    assert page(visit("/missing", range="bytes=0-1")) == (404, "error.html")
    s3.delete_bucket_website(Bucket=bucket)
    assert_html_error(visit("/"), 404, "NoSuchWebsiteConfiguration")
    with s3_error(404, "NoSuchWebsiteConfiguration"):
        s3.get_bucket_website(Bucket=bucket)


def test_private_pages_stay_private(s3, bucket, visit):
    configure(s3, bucket, WITH_ERROR)
    s3.put_object(Bucket=bucket, Key="hidden/index.html", Body="secret")
    s3.put_object(Bucket=bucket, Key="moved", WebsiteRedirectLocation="/secret")
    for path in "/hidden", "/hidden/", "/hidden/index.html", "/moved":
        assert page(visit(path)) == (403, "error.html"), path
    s3.put_object_acl(Bucket=bucket, Key="error.html", ACL="private")
    assert_html_error(visit("/hidden/"), 403, "AccessDenied")


def test_a_host_with_a_buckets_name_is_its_site_unless_the_request_is_signed(gateway, s3):
    host = {"host": "www.example.test"}
    s3.create_bucket(Bucket=host["host"])
    s3.put_object(Bucket=host["host"], Key="index.html", Body="home", ACL="public-read")
    configure(s3, host["host"], INDEX)
    assert page(gateway.call("GET", "/", host, account=None)) == (200, "home")
    assert gateway.call("GET", "/", host).texts("Key") == ["index.html"]


def test_an_objects_redirect_holds_only_on_the_site(s3, bucket, visit):
    s3.put_object(Bucket=bucket, Key="old", Body="stub", ACL="public-read", WebsiteRedirectLocation="/docs/")
    assert sent_to(visit("/old")) == (301, "/docs/")
    assert read(s3, bucket, "old") == b"stub"


def test_routing_rules_redirect_by_prefix_and_by_error(s3, bucket, visit):
    configure(s3, bucket, routed({"ReplaceKeyPrefixWith": "new/"}, KeyPrefixEquals="docs/"))
    assert sent_to(visit("/docs/a%20b")) == (301, f"http://{bucket}.{DOMAIN}/new/a%20b")
    away = {"Protocol": "https", "HostName": "other.test"}
    redirect = away | {"ReplaceKeyWith": "sorry", "HttpRedirectCode": "307"}
    configure(s3, bucket, routed(redirect, HttpErrorCodeReturnedEquals="403"))
    assert sent_to(visit("/missing")) == (307, "https://other.test/sorry")
    assert page(visit("/docs/")) == (200, "docs/index.html")
    configure(s3, bucket, {"RedirectAllRequestsTo": away})
    assert sent_to(visit("/docs/")) == (301, "https://other.test/docs/")


def test_a_key_cannot_write_html_or_steer_a_redirect(s3, bucket, visit):
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    missing = visit("/%3Cscript%3E")
    assert b"&lt;script&gt;" in missing.body and b"<script>" not in missing.body
    s3.put_object(Bucket=bucket, Key="/other.test/index.html", ACL="public-read")
    assert sent_to(visit("//other.test")) == (302, "/%2Fother.test/")
    configure(s3, bucket, routed({"ReplaceKeyPrefixWith": "new/"}))
    tail = "a%0D%0ASet-Cookie%3A%20b%3F%23"
    assert sent_to(visit(f"/{tail}")) == (301, f"http://{bucket}.{DOMAIN}/new/{tail}")


def test_an_invalid_website_leaves_the_old_one(s3, bucket):
    old = WITH_ERROR | routed({"HostName": "other.test"}, KeyPrefixEquals="a")
    configure(s3, bucket, old)
    for invalid in (
        {"ErrorDocument": {"Key": "error.html"}},
        {"IndexDocument": {"Suffix": "a/index.html"}},
        INDEX | {"RedirectAllRequestsTo": {"HostName": "other.test"}},
        routed({"HostName": "other.test\nSet-Cookie: a"}),
        routed({"Protocol": "javascript"}),
        routed({"HttpRedirectCode": "200"}),
    ):
        with s3_error(400, "InvalidArgument"):
            configure(s3, bucket, invalid)
    assert s3.get_bucket_website(Bucket=bucket).items() >= old.items()


def preflight(gateway, bucket, origin=ORIGIN, method="PUT", headers=None):
    asked = {"access-control-request-method": method, "access-control-request-headers": headers}
    return gateway.call("OPTIONS", f"/{bucket}/k", {"origin": origin} | asked, account=None)


def allowed(response):
    prefix = "access-control-"
    return {name[len(prefix) :]: value for name, value in response.headers.items() if name.startswith(prefix)}


def test_a_preflight_passes_only_if_one_rule_allows_all_of_it(gateway, s3, bucket):
    assert_error(preflight(gateway, bucket), 403, "AccessForbidden")
    share(s3, bucket, RULE, {"AllowedOrigins": ["*"], "AllowedMethods": ["HEAD"]})
    passed = preflight(gateway, bucket, headers="X-Amz-Meta-A")
    assert passed.status == 200 and allowed(passed) == {
        "allow-origin": ORIGIN,
        "allow-methods": "GET, PUT",
        "allow-headers": "x-amz-meta-a",
        "allow-credentials": "true",
        "expose-headers": "ETag",
        "max-age": "60",
    }
    assert allowed(preflight(gateway, bucket, method="HEAD")) == {
        "allow-origin": "*",
        "allow-methods": "HEAD",
    }
    for change in {"origin": f"{ORIGIN}.other.test"}, {"method": "DELETE"}, {"headers": "x-amz-meta-a, b"}:
        refused = preflight(gateway, bucket, **change)
        assert (refused.status, allowed(refused)) == (403, {}), change
    assert preflight(gateway, bucket, origin=None).status == 400


def test_cors_marks_an_answer_and_grants_nothing(gateway, s3, bucket):
    share(s3, bucket, RULE)
    s3.put_object(Bucket=bucket, Key="k")
    for who, status in (ALICE, 200), (None, 403):
        response = gateway.call("GET", f"/{bucket}/k", {"origin": ORIGIN}, account=who)
        assert (response.status, allowed(response)["allow-origin"]) == (status, ORIGIN)
    other = gateway.call("GET", f"/{bucket}/k", {"origin": "https://other.test"})
    assert (other.status, allowed(other)) == (200, {}) and "Origin" in other.headers["vary"]


def test_invalid_cors_leaves_the_old_rules(gateway, s3, bucket):
    share(s3, bucket, RULE)
    for change in {"AllowedMethods": ["PATCH"]}, {"AllowedOrigins": ["*.*"]}, {"ExposeHeaders": ["a\nb"]}:
        with s3_error(400, "InvalidRequest"):
            share(s3, bucket, RULE | change)
    with s3_error(400, "MalformedXML"):
        share(s3, bucket)
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == [RULE]
    s3.delete_bucket_cors(Bucket=bucket)
    assert_error(gateway.call("GET", f"/{bucket}?cors"), 404, "NoSuchCORSConfiguration")


def test_chromium_loads_a_site_and_uploads_to_another_origin(gateway, s3, bucket, monkeypatch):
    site = gateway.bucket()
    site.govern(allow("GetObject", "/*", to="*"))
    script = """const upload = url => fetch(url, {method: "PUT", body: "from the page"})
        .then(answer => answer.headers.get("ETag"), () => "blocked")"""
    html = "<title>Uploads</title><script src=app.js></script>"
    s3.put_object(Bucket=site.name, Key="app/index.html", Body=html, ContentType="text/html")
    s3.put_object(Bucket=site.name, Key="app/app.js", Body=script, ContentType="text/javascript")
    configure(s3, site.name, INDEX)
    origin = f"http://{site.name}.{DOMAIN}:{gateway.port}"
    url = s3.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "k"})
    flags = [flag.replace("=MAP ", f"=MAP *.{DOMAIN} 127.0.0.1, MAP ") for flag in browser.FLAGS]
    monkeypatch.setattr(browser, "FLAGS", flags)
    with browser.chromium() as running:
        tab = running.new_page()
        tab.goto(f"{origin}/app")
        assert (tab.url, tab.title()) == (f"{origin}/app/", "Uploads")
        assert tab.evaluate("url => upload(url)", url) == "blocked"
        assert gateway.call("HEAD", f"/{bucket}/k").status == 404
        share(s3, bucket, RULE | {"AllowedOrigins": [origin], "AllowedHeaders": ["content-type"]})
        assert tab.evaluate("url => upload(url)", url) == s3.head_object(Bucket=bucket, Key="k")["ETag"]
    assert read(s3, bucket, "k") == b"from the page"
