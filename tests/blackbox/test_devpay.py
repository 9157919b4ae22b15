"""Metered products. Alice sells the web product `lolcatz`, and bob the desktop product `scrapbook`."""

import itertools
import json
import shutil
from datetime import UTC, datetime

import pytest
from harness import ALICE, BOB, assert_error, presign_v2, presign_v4, s3_error, sign_v2, sign_v4
from harness.access import CAROL, Bucket, Key, Site, allow, document, user
from harness.forms import form_request, sign_form
from harness.running import edit, eventually, reload

ON = "[devpay]\nenabled = true\n"
TOKEN = "x-amz-security-token"
GIB = 1 << 30
SELLERS = {"lolcatz": ALICE, "scrapbook": BOB}
# A request costs 1 or 2, and a byte 0.5 or 0.25, so that every sum is exact.
PRICES = f"--per-1000-reads 1000 --per-1000-writes 2000 --per-gib-in {GIB // 2} --per-gib-out {GIB // 4}"
PAYER = "<RequestPaymentConfiguration><Payer>Requester</Payer></RequestPaymentConfiguration>"


class Market(Site):
    """`customers` holds the key and tokens of each (product, customer). `like` is a market to copy."""

    def __init__(self, directory, like=None):
        super().__init__(directory, tables=ON, users={"alice/clerk": [allow(on="*")]})
        if like:
            shutil.copytree(like.directory / "state", directory / "state")
            self.products, self.customers = like.products, like.customers
            return
        self.products = {
            "lolcatz": self.devpay(f"register lolcatz --seller alice --monthly 5 --one-time 20 {PRICES}"),
            "scrapbook": self.devpay("register scrapbook --seller bob --kind desktop --monthly 3"),
        }
        self.customers = {
            pair: self.subscribe(*pair) for pair in itertools.product(SELLERS, ["alvin", "betty"])
        }

    def devpay(self, words):
        """The variables that the command prints. A running gateway has the change on return."""
        done = self.run(f"devpay {words}")
        assert done.returncode == 0, done.stderr
        assert not self.process or reload(self)
        return dict(line.split("=", 1) for line in done.stdout.splitlines())

    def subscribe(self, product, customer):
        issued, seller = self.devpay(f"subscribe {product} {customer}"), SELLERS[product]
        return Key(
            issued.get("AWS_ACCESS_KEY_ID", seller.access_key),
            issued.get("AWS_SECRET_ACCESS_KEY", seller.secret_key),
            f"{self.products[product]['PRODUCT_TOKEN']},{issued['USER_TOKEN']}",
        )

    def bucket_of(self, who, name):
        box = Bucket(self, name)
        box.must(who, "PUT")
        return box

    def canonical_id(self, who):
        return self.example.must(who, "GET ^/").text("ID")

    def statement(self, flags=""):
        done = self.run(f"devpay statement --format json {flags}")
        assert done.returncode == 0, done.stderr
        return {(row["product"], row["customer"]): row for row in json.loads(done.stdout)}


@pytest.fixture(scope="module")
def founded(tmp_path_factory):
    return Market(tmp_path_factory.mktemp("founded"))


@pytest.fixture(scope="module")
def market(tmp_path_factory, founded):
    with Market(tmp_path_factory.mktemp("devpay"), founded) as running:
        yield running


@pytest.fixture
def fresh(tmp_path, founded):
    with Market(tmp_path, founded) as running:
        yield running


def test_devpay_is_off_by_default(fresh):
    betty = fresh.customers["lolcatz", "betty"]
    box = fresh.bucket_of(betty, "bettys")
    box.must(betty, "PUT /k", "data", acl="public-read")
    edit(fresh, ON, "")
    assert reload(fresh)
    assert_error(box.ask(betty, "GET /k"), 400, "InvalidToken")
    assert not box.may(None, "GET /k") and not box.may(CAROL, "GET /k") and not box.may(ALICE, "GET")
    done = fresh.run("devpay list")
    assert done.returncode == 1 and "[devpay]" in done.stderr


def test_data_is_isolated_in_every_direction(fresh):
    boxes = {pair: fresh.bucket_of(who, "-".join(pair)) for pair, who in fresh.customers.items()}
    others = {"alice": ALICE, "bob": BOB, "carol": CAROL, "clerk": user("alice/clerk"), "anonymous": None}
    for pair, box in boxes.items():
        owner = fresh.customers[pair]
        box.must(owner, "PUT /k", "private")
        assert box.must(owner, "GET ^/").texts("Name") == [box.name]
        for name, who in (fresh.customers | others).items():
            calls = "GET", "GET /k", "GET /k?acl", "PUT /new", "DELETE /new", "GET ?policy"
            assert name == pair or not any(box.may(who, call) for call in calls), (pair, name)
        for name, thief in fresh.customers.items():
            assert boxes[name].may(thief, "PUT /copy", copy_source=f"{box.name}/k") == (name == pair)
    assert fresh.example.must(ALICE, "GET ^/").texts("Name") == [fresh.example.name]
    fresh.example.fill("k").govern(allow(to="*"))
    assert not any(fresh.example.may(who, "GET /k") for who in fresh.customers.values())


@pytest.mark.parametrize("product", SELLERS)
def test_a_grant_opens_data_only_within_the_product_and_to_its_seller(market, product):
    owner, neighbour = (market.customers[product, name] for name in ("alvin", "betty"))
    box, callers = (
        market.bucket_of(owner, f"{product}-granted"),
        [*market.customers.values(), ALICE, BOB, CAROL],
    )
    everyone = ", ".join(f'id="{market.canonical_id(who)}"' for who in callers)
    box.must(owner, "PUT /named", "data", grant_read=everyone)
    box.must(owner, "PUT /public", "data", acl="public-read")
    box.must(owner, "PUT /by-policy", "data")
    box.must(owner, "PUT ?policy", document(allow("GetObject", "/by-policy", to="*")))
    for key in "named", "public", "by-policy":
        admitted = [who for who in [*callers, None] if box.may(who, f"GET /{key}")]
        assert admitted == [owner, neighbour, SELLERS[product]], key


@pytest.mark.parametrize("product", SELLERS)
def test_tokens_travel_in_headers_urls_and_forms(market, product):
    who = market.customers[product, "betty"]
    box, tokens = market.bucket_of(who, f"{product}-carried"), who.token.split(",")
    box.must(who, "PUT /k", "data")
    for sign, order in itertools.product([sign_v2, sign_v4], [tokens, tokens[::-1]]):
        request = sign(market.request("GET", f"/{box.name}/k", {TOKEN: ",".join(order)}), who)
        request.headers[TOKEN] = f"\r\n{TOKEN}: ".join(order)
        assert market.send(request).body == b"data"
    for presign in presign_v2, presign_v4:
        assert (
            market.send(presign(market.request("GET", f"/{box.name}/k", {TOKEN: who.token}), who)).status
            == 200
        )
    for signature in "s3", "s3v4":
        s3 = market.client(who, signature)
        s3._request_signer._credentials.token = who.token
        url = s3.generate_presigned_url("get_object", {"Bucket": box.name, "Key": "k"})
        assert market.call("GET", url.removeprefix(market.url), account=None).body == b"data"
    for version in 2, 4:
        key = f"form-{version}"
        signed = sign_form([{"bucket": box.name}, {"key": key}, {TOKEN: who.token}], who, version)
        fields = [("key", key), *((TOKEN, token) for token in tokens), *signed, ("file", "posted")]
        assert market.send(form_request(market, box.name, fields)).status == 204
        assert box.must(who, f"GET /{key}").body == b"posted"


def test_forged_and_mismatched_tokens_are_refused(market):
    web, desktop = market.customers["lolcatz", "betty"], market.customers["scrapbook", "betty"]
    (product, customer), (other_product, other_customer) = web.token.split(","), desktop.token.split(",")
    alvins = market.customers["scrapbook", "alvin"]
    for who, tokens in [
        (web, [product]),
        (web, [customer]),
        (web, [product, product]),
        (web, [product, customer, customer]),
        (web, [product, "{UserToken}" + "0" * 64]),
        (web, ["{ProductToken}" + "0" * 64, customer]),
        (web, [product, customer[:-1]]),
        (web, ["{" * 4000]),
        (web, [other_product, customer]),
        (web, [product, other_customer]),
        (BOB, [product, customer]),
        (user("alice/clerk"), [product, customer]),
        (desktop, [product, customer]),
        (BOB, [other_product, other_customer]),
        (alvins, [other_product, other_customer]),
    ]:
        caller = Key(who.access_key, who.secret_key, ",".join(tokens))
        assert_error(market.example.ask(caller, "GET ^/"), 400, "InvalidToken")
    assert_error(market.example.ask(desktop._replace(token=None), "GET ^/"), 403, "InvalidAccessKeyId")
    for who in web, desktop:
        assert_error(market.example.ask(who._replace(secret_key="x"), "GET ^/"), 403, "SignatureDoesNotMatch")
        with s3_error(403, "AccessDenied"):
            market.sts(who).get_session_token()
    stored = b"".join(path.read_bytes() for path in (market.directory / "state").rglob("*.json"))
    assert b"lolcatz" in stored and not any(token[-64:].encode() in stored for token in (product, customer))


@pytest.mark.parametrize("product", SELLERS)
def test_cancelling_ends_every_token_and_keeps_the_data(market, product):
    first, second = market.subscribe(product, "chris"), market.subscribe(product, "chris")
    box = market.bucket_of(first, f"{product}-chris")
    box.must(second, "PUT /k", "kept")
    assert market.run(f"devpay cancel {product} chris").returncode == 0
    eventually(lambda: box.ask(first, "GET /k").status != 200, "the gateway sees the change unasked")
    for who in first, second:
        assert_error(box.ask(who, "GET /k"), 400, "ExpiredToken")
    assert [product, "chris", "cancelled"] in [
        line.split()[:3] for line in market.run("devpay list").stdout.splitlines()
    ]
    assert box.must(market.subscribe(product, "chris"), "GET /k").body == b"kept"
    assert_error(box.ask(first, "GET /k"), 400, "InvalidToken")


def test_a_customer_has_100_buckets_in_each_product(fresh):
    betty = fresh.customers["lolcatz", "betty"]
    for number in range(100):
        fresh.bucket_of(betty, f"bucket-{number}")
    assert_error(Bucket(fresh, "one-more").ask(betty, "PUT"), 400, "TooManyBuckets")
    fresh.bucket_of(fresh.customers["scrapbook", "betty"], "other-product")
    fresh.bucket_of(fresh.customers["lolcatz", "alvin"], "other-customer")
    fresh.bucket_of(ALICE, "the-sellers-own")


def test_a_seller_sells_from_a_requester_pays_bucket(fresh):
    shop, pays = fresh.example.fill("song"), {"request_payer": "requester"}
    betty = fresh.customers["lolcatz", "betty"]
    assert not shop.may(betty, "GET /song", **pays)
    shop.must(ALICE, "PUT ?requestPayment", PAYER)
    sold = shop.must(betty, "GET /song", **pays)
    assert (sold.body, sold.headers["x-amz-request-charged"]) == (b"song", "requester")
    assert not shop.may(betty, "GET /song")
    assert not any(shop.may(betty, call, **pays) for call in ("GET", "PUT /song", "DELETE /song", "GET ?acl"))
    assert not shop.may(fresh.customers["scrapbook", "betty"], "GET /song", **pays)

    # No seller signs for a desktop product, so its customers need a grant.
    bobs, alvin = fresh.bucket(BOB), fresh.customers["scrapbook", "alvin"]
    bobs.must(BOB, "PUT ?requestPayment", PAYER)
    bobs.must(BOB, "PUT /private", "no")
    bobs.must(BOB, "PUT /page", "yes", grant_read=f"id={fresh.canonical_id(alvin)}")
    assert bobs.may(alvin, "GET /page", **pays) and not bobs.may(alvin, "GET /private", **pays)
    fresh.stop()
    row = fresh.statement()["lolcatz", "betty"]
    assert (row["requests"], row["bytes_out"], row["metered"]) == (1, 4, 2)


def test_statements_match_the_traffic(fresh):
    month, expected = datetime.now(UTC).strftime("%Y-%m"), {}
    for count, (pair, who) in enumerate(fresh.customers.items(), 1):
        box, size = fresh.bucket_of(who, "-".join(pair)), 1000 * count
        box.must(who, "PUT /k", "x" * size)
        for _ in range(count):
            box.must(who, "GET /k")
        metered = 2 * 2 + count + size / 2 + count * size / 4
        charges = [metered, 5, 20] if pair[0] == "lolcatz" else [0, 3, 0]
        expected[pair] = [2 + count, size, count * size, *charges, sum(charges)]
    fresh.example.fill("the-sellers-own")
    fresh.devpay("cancel scrapbook alvin")
    fresh.stop()
    columns = "requests", "bytes_in", "bytes_out", "metered", "monthly", "one_time", "total"
    rows = fresh.statement(f"--month {month}")
    assert {pair: [row[name] for name in columns] for pair, row in rows.items()} == expected
    assert list(fresh.statement("--customer betty")) == [("lolcatz", "betty"), ("scrapbook", "betty")]
    assert fresh.statement("--month 2009-01") == {}
    later = {pair: row["total"] for pair, row in fresh.statement("--month 2100-01").items()}
    assert later == {("lolcatz", "alvin"): 5, ("lolcatz", "betty"): 5, ("scrapbook", "betty"): 3}


def test_nobody_else_can_run_up_a_customers_bill(fresh):
    box = fresh.bucket_of(fresh.customers["lolcatz", "betty"], "bettys")
    for who in None, CAROL, fresh.customers["scrapbook", "alvin"], fresh.customers["lolcatz", "alvin"]:
        assert not box.may(who, "GET /k")
    fresh.stop()
    assert fresh.statement()["lolcatz", "betty"]["requests"] == 1


def test_a_wrong_command_changes_nothing(market):
    before = market.run("devpay list").stdout
    for words in [
        "register lolcatz --seller bob",
        "register new --seller nobody",
        "register new --seller alice/clerk",
        "register ../new --seller alice",
        "register new --seller alice --monthly=-1",
        "register new --seller alice --per-gib-out nan",
        "subscribe absent betty",
        "subscribe lolcatz ../betty",
        "cancel lolcatz nobody",
        "statement --month soon",
    ]:
        done = market.run(f"devpay {words}")
        assert (done.returncode in (1, 2), done.stdout) == (True, "") and done.stderr, words
    assert market.run("devpay list").stdout == before
