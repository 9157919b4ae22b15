"""Metrics, health, readiness and logs."""

import json
import re
from urllib.parse import unquote

import pytest
from harness import ALICE, Connection, Request, presign_v2, presign_v4, sign_v2, sign_v4, wait_until


@pytest.fixture
def watched(launch):
    """A gateway that has answered nothing yet, with the bucket `photos`."""
    gateway = launch(start=False)
    (gateway.root / "photos").mkdir()
    return gateway.start()


def admin(gateway, path):
    with Connection(gateway.admin_port) as connection:
        return connection.exchange(Request("GET", path, {"host": "localhost"}))


def metric(gateway, name, **labels):
    """The sum of the samples of `bucketgate_<name>` that carry those labels."""
    samples = re.findall(
        rf"^bucketgate_{name}(\{{.*\}})? (\S+)$", admin(gateway, "/metrics").body.decode(), re.M
    )
    wanted = [f'{label}="{value}"' for label, value in labels.items()]
    return sum(float(value) for found, value in samples if all(pair in found for pair in wanted))


def wait_for_requests(gateway, count):
    wait_until(lambda: metric(gateway, "requests_total") == count, f"{count} requests are counted")


def log_line(gateway, response):
    def lines():
        whole = gateway.log.read_text().split("\n")[:-1]
        return [line for line in map(json.loads, whole) if line.get("request_id") == request_id]

    request_id = response.headers["x-amz-request-id"]
    [line] = wait_until(lines, f"request {request_id} is logged", timeout=3)
    return line


def test_requests_are_counted_and_timed_by_operation_and_status(watched):
    for call in "PUT /photos/k", "GET /photos/k", "GET /photos/k", "GET /photos/absent":
        watched.call(*call.split())
    watched.call("GET", "/photos/k", account=None)
    wait_for_requests(watched, 5)
    expected = {("PutObject", 200): 1, ("GetObject", 200): 2, ("GetObject", 404): 1, ("GetObject", 403): 1}
    for (operation, status), count in expected.items():
        assert metric(watched, "requests_total", operation=operation, status=status) == count
    assert metric(watched, "request_duration_seconds_bucket", le="+Inf") == 5
    assert 0 < metric(watched, "request_duration_seconds_sum") < 10
    assert metric(watched, "backend_duration_seconds_count", backend="disk") >= 4


def test_bytes_are_counted_as_they_crossed_the_wire(watched):
    watched.call("PUT", "/photos/k", body=bytes(300_000))
    watched.call("GET", "/photos/k")
    watched.call("GET", "/photos/k", {"range": "bytes=0-49999"})
    watched.call("HEAD", "/photos/k")
    wait_for_requests(watched, 4)
    assert 300_000 <= metric(watched, "received_bytes_total") < 305_000
    assert 350_000 <= metric(watched, "sent_bytes_total") < 355_000


@pytest.mark.parametrize("rest", [b"body", b""], ids=["finished", "abandoned"])
def test_a_request_is_in_flight_until_it_ends(watched, rest):
    with watched.connect() as connection:
        assert metric(watched, "requests_in_flight") == 0
        connection.send(sign_v4(watched.request("PUT", "/photos/k", body=b"body")).head())
        wait_until(lambda: metric(watched, "requests_in_flight") == 1, "the request is in flight")
        connection.send(rest)
    wait_until(lambda: metric(watched, "requests_in_flight") == 0, "the request has ended")
    wait_for_requests(watched, 1)


def test_no_label_takes_a_value_that_a_client_invents(watched):
    for call in "GET /invented", "PUT /photos/invented", "GET /photos?invented", "INVENTED /photos":
        watched.call(*call.split(), {"user-agent": "invented"})
    watched.call("GET", "/", account=ALICE._replace(access_key="INVENTED"))
    wait_for_requests(watched, 5)
    assert b"invented" not in admin(watched, "/metrics").body.lower()


def test_metrics_are_in_the_prometheus_text_format_under_our_prefix_or_the_standard_one(watched):
    watched.call("PUT", "/photos/k", body=b"1")
    wait_for_requests(watched, 1)
    response = admin(watched, "/metrics")
    assert response.headers["content-type"].startswith("text/plain")
    name = r"(bucketgate|process)_\w+"
    for line in response.body.decode().splitlines():
        assert re.fullmatch(rf"# (HELP|TYPE) {name} .+|{name}(\{{.+\}})? [-+.\de]+", line)


@pytest.mark.parametrize("path, status", [("/healthz", 200), ("/readyz", 200), ("/photos", 404)])
def test_the_admin_port_answers_probes_and_is_not_s3(watched, path, status):
    assert admin(watched, path).status == status
    assert metric(watched, "requests_total") == 0


@pytest.mark.parametrize("path", ["/metrics", "/healthz", "/readyz"])
def test_the_s3_port_has_no_admin_pages(gateway, path):
    assert gateway.call("GET", path).text("Code") == "NoSuchBucket"


def test_serve_dir_takes_an_admin_address(launch):
    gateway = launch(start=False)
    flags = "--listen", gateway.host, "--admin-listen", f"127.0.0.1:{gateway.admin_port}"
    gateway.start(["serve", gateway.root, *flags]).call("GET", "/", account=None)
    assert admin(gateway, "/healthz").status == 200


def test_a_gateway_that_has_lost_its_root_is_alive_but_not_ready(watched):
    (watched.root / "photos").rmdir()
    watched.root.rmdir()
    wait_until(lambda: admin(watched, "/readyz").status == 503, "the gateway is not ready")
    assert admin(watched, "/healthz").status == 200


def test_each_request_is_one_json_line_under_the_id_that_the_client_got(watched):
    done, refused = watched.call("PUT", "/photos/cat.txt"), watched.call("GET", "/photos/absent")
    assert (
        refused.text("RequestId") == refused.headers["x-amz-request-id"] != done.headers["x-amz-request-id"]
    )
    assert {"PutObject", "200"} <= set(map(str, log_line(watched, done).values()))
    assert {"GetObject", "404", "NoSuchKey"} <= set(map(str, log_line(watched, refused).values()))


def test_a_key_cannot_forge_or_break_a_log_line(watched):
    response = watched.call("PUT", "/photos/a%22%5C%0A%7B%22request_id%22%3A1%7D%1B")
    assert 'a"\\\n{"request_id":1}\x1b' in unquote(" ".join(map(str, log_line(watched, response).values())))


def test_the_last_request_is_logged_before_the_exit(watched):
    response = watched.call("GET", "/photos")
    assert watched.stop() == 0
    assert response.headers["x-amz-request-id"] in watched.log.read_text()


@pytest.mark.parametrize("sign", [sign_v4, sign_v2, presign_v4, presign_v2])
def test_logs_hold_no_secret_or_signature(watched, sign):
    request = sign(watched.request("PUT", "/photos/k", body=b"private contents"))
    signature = re.split("[=:]", (request.headers.get("authorization") or request.target).rstrip("="))[-1]
    accepted = watched.send(request)
    request.method = "POST"
    for response in accepted, watched.send(request):
        log_line(watched, response)
    log = watched.log.read_text()
    assert accepted.status == 200 and len(signature) > 20
    for secret in ALICE.secret_key, signature, unquote(signature), "private contents":
        assert secret not in log
