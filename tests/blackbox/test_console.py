"""The web console, in Chromium.

A test also fails on a script error, a breach of the content security policy, or a request to another host.
"""

import json
import os
import re
from urllib.parse import quote, urlencode

import pytest
from harness import ALICE, BOB, Connection, Request, assert_error, free_port, keys, read, wait_until
from harness.access import CAROL, EXAMPLE, Bucket, Key, Site, allow, deny, document, user
from harness.browser import chromium
from playwright.sync_api import expect

MIB = 1 << 20
SESSION = "x-bucketgate-session"
EVERYTHING = allow("*", "*")
SECRET_TAG = {"StringEquals": {"s3:ExistingObjectTag/class": "secret"}}
USERS = {
    "alice/limited": [EVERYTHING, deny("GetObject PutObject DeleteObject PutBucketPolicy", "*")],
    "alice/lister": [allow("ListAllMyBuckets", "*")],
    "alice/nobody": [],
    "alice/uncleared": [EVERYTHING, deny("GetObject*", "*", when=SECRET_TAG)],
    "bob/ben": [EVERYTHING],
}
TABLES = """
    [access_log]
    interval = "100ms"
    file = "access.log"
    [cache]
    memory = "16MiB"
    [buckets.cached]
    backend = "disk"
    source = "cached"
    owner = "alice"
    cache = true
"""
MARKUP = "<img src=x onerror=alert(1)>"
SCRIPT = "<script>localStorage.ran = 'yes'</script>"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("console")
    for name in "cached", "moved":
        (directory / "root" / name).mkdir(parents=True)
    moved = f'[redirects.moved]\nendpoint = "http://127.0.0.1:{free_port()}"\n'
    with Site(directory, users=USERS, tables=TABLES + moved) as running:
        yield running


@pytest.fixture(scope="module")
def s3(site):
    return site.client()


@pytest.fixture
def bucket(site):
    return site.bucket()


@pytest.fixture(scope="module")
def window(site):
    """One tab serves every test, since a new one costs more than most tests do."""
    expect.set_options(timeout=10_000)
    with chromium() as browser:
        page = browser.new_context(permissions=["clipboard-read", "clipboard-write"]).new_page()
        page.set_default_timeout(10_000)
        yield Tab(site, page)


@pytest.fixture
def tab(window):
    window.page.set_viewport_size({"width": 1100, "height": 700})
    window.faults.clear()
    yield window
    assert window.faults == []


def call(site, line, body=b"", session=None, headers=None):
    """What the page would send, without a browser."""
    method, target = line.split(" ")
    headers = {"host": "localhost"} | ({SESSION: session} if session else {}) | (headers or {})
    body = json.dumps(body).encode() if type(body) is dict else body
    with Connection(site.admin_port) as connection:
        return connection.exchange(Request(method, f"/console/{target}", headers, body))


def session_of(site, who):
    key = {"access_key": who.access_key, "secret_key": who.secret_key}
    return json.loads(call(site, "POST api/sign-in", {"key": key}).body)["session"]


def ticket_for(site, session, bucket, key):
    """The target of a download."""
    return json.loads(call(site, "POST api/ticket", {"bucket": bucket.name, "key": key}, session).body)["url"]


def explain(site, who, bucket, policy="", caller="anonymous", key=""):
    question = {"caller": caller, "action": "s3:GetObject", "key": key, "context": []}
    body = {"bucket": bucket.name, "policy": policy.replace(EXAMPLE, bucket.name)} | question
    return call(site, "POST api/explain", body, session_of(site, who))


class Tab:
    def __init__(self, site, page):
        self.site, self.page, self.faults = site, page, []
        self.home = f"{site.admin_url}/console/"
        self.names = page.locator("tbody td:first-child")
        self.problem, self.dialog = page.locator("#problem"), page.get_by_role("dialog")
        self.editor, self.marks = page.get_by_label("Bucket policy"), page.locator("mark")
        self.validity, self.verdict = page.locator("#validity"), page.locator("#verdict")
        page.on("pageerror", self.faults.append)
        page.on("console", self._heard)
        page.on("dialog", self._alerted)
        page.on("request", self._requested)

    def _at_home(self):
        return self.page.url.startswith(self.home)

    def _heard(self, message):
        # Chromium notes each refusal, and many tests ask for one.
        if self._at_home() and not re.match(r"Failed to load resource: .* status of 4", message.text):
            self.faults.append(message.text)

    def _alerted(self, dialog):
        self.faults.append(f"{dialog.type}: {dialog.message}")
        dialog.accept()

    def _requested(self, request):
        if not request.url.startswith((f"{self.site.admin_url}/", f"{self.site.url}/")):
            self.faults.append(request.url)

    def open(self, who=ALICE, bucket=None, **place):
        """Shows a view in a new session of `who`, or with None, signed out."""
        if not self._at_home():
            self.page.goto(self.home)
        place = {"view": "files", "bucket": bucket.name} | place if bucket else place
        script = """async ([place, value]) => {
            history.replaceState(null, "", `#${place}`);
            document.querySelector("main").replaceChildren();
            (await import("./common.js")).session.set(value);
        }"""
        self.page.evaluate(script, [urlencode(place), who and session_of(self.site, who)])
        self.page.locator("h1").wait_for()

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def link(self, name):
        return self.page.get_by_role("link", name=name, exact=True)

    def fill(self, fields):
        for label, value in fields.items():
            self.page.get_by_label(label, exact=True).fill(value)

    def sign_in(self, who):
        self.fill({"Access key": who.access_key, "Secret key": who.secret_key})
        self.button("Sign in").click()

    def expect_heading(self, text):
        expect(self.page.locator("h1")).to_have_text(text)

    def upload(self, path):
        """Gives the upload's entry in the list."""
        self.page.locator("input[type=file]").set_input_files(path)
        return self.page.locator("#uploads li").filter(has_text=path.name)

    def download(self, name):
        with self.page.expect_download() as started:
            self.button(f"Download {name}").click()
        return started.value

    def share(self, name):
        self.button(f"Share {name}").click()
        self.button("Make link").click()
        field = self.page.get_by_label("Link", exact=True)
        expect(field).to_be_focused()
        return field.input_value()

    def write(self, bucket, *statements):
        text = document(*statements).replace(EXAMPLE, bucket.name)
        self.editor.fill(text)
        return text

    def ask(self, caller, key, conditions=""):
        self.fill({"Caller": caller, "Object key": key, "Conditions, one on each line": conditions})
        self.button("Ask").click()

    def tab_to(self, target):
        """Presses Tab until `target` has the focus."""
        element = target.element_handle()
        for _ in range(40):
            if element.evaluate("element => element === document.activeElement"):
                return
            self.page.keyboard.press("Tab")
        pytest.fail(f"Tab never reaches {target}")

    def hold(self, pattern):
        """Gives a list, which fills with the routes of the next request that matches. It waits there."""
        held = []
        self.page.route(re.compile(pattern), lambda route: held.append(route), times=1)
        return held

    def until(self, condition, what):
        # Playwright delivers events only while it is being called.
        return wait_until(lambda: self.page.evaluate("true") and condition(), what)


@pytest.fixture(scope="module")
def large_file(tmp_path_factory):
    """Two parts: the console cuts at 16 MiB."""
    path = tmp_path_factory.mktemp("upload") / "large.bin"
    path.write_bytes(os.urandom(17 * MIB))
    return path


# Sessions


def test_signing_in_needs_the_right_key_and_keeps_no_secret(site, tab):
    tab.page.goto(f"{site.admin_url}/console")
    for wrong in Key(ALICE.access_key, BOB.secret_key), Key("AKIAUNKNOWN", ALICE.secret_key):
        tab.open(None)
        tab.sign_in(wrong)
        expect(tab.page.locator("form [role=alert]")).to_contain_text("the secret key is wrong")
    tab.sign_in(ALICE)
    expect(tab.link(EXAMPLE)).to_be_visible()
    tab.page.reload()
    expect(tab.page.locator("#caller span")).to_have_text("alice")
    assert ALICE.secret_key not in tab.page.evaluate("JSON.stringify([sessionStorage, localStorage])")
    assert tab.page.context.cookies() == []


def test_signing_out_forgets_the_session(tab, bucket):
    tab.open(bucket=bucket)
    tab.button("Sign out").click()
    tab.expect_heading("Sign in")
    assert tab.page.evaluate("sessionStorage.length") == 0
    assert bucket.name not in tab.page.url + tab.page.content()


def test_removing_a_key_ends_its_sessions_and_tickets(site, tab, bucket):
    key = Key(*re.findall("=(.+)", site.run("key add alice").stdout))
    target = ticket_for(site, session_of(site, key), bucket.fill("k"), "k")
    tab.open(key)
    assert site.run("key remove", key.access_key).returncode == 0
    tab.link(bucket.name).click()
    expect(tab.page.locator("form [role=alert]")).to_contain_text("Your session has ended")
    assert_error(call(site, f"GET {target}"), 400, "InvalidToken")
    tab.sign_in(key)
    expect(tab.page.locator("form [role=alert]")).to_contain_text("the secret key is wrong")


def test_a_session_cannot_be_altered_or_left_out(site):
    session = session_of(site, BOB)
    swapped = session.replace(BOB.access_key, ALICE.access_key)
    for wrong in None, swapped, session[:-4], ALICE.access_key:
        for line in "GET api/buckets", "GET api/usage", f"GET s3/{EXAMPLE}?list-type=2":
            assert_error(call(site, line, session=wrong), 400, "InvalidToken")


def test_a_ticket_is_no_session_and_gives_only_its_object(site, bucket):
    session = session_of(site, ALICE)
    target = ticket_for(site, session, bucket.fill("k", "other"), "k")
    assert call(site, f"GET {target}&key=other").body == b"k"
    ticket = target.partition("=")[2].replace("%3A", ":")
    assert call(site, f"GET download?console-ticket={quote(ticket)}").body == b"k"
    assert_error(call(site, "GET api/buckets", session=ticket), 400, "InvalidToken")
    assert_error(call(site, f"DELETE {target}"), 400, "InvalidToken")
    assert_error(call(site, f"GET download?console-ticket={quote(session)}"), 400, "InvalidToken")
    assert_error(site.call("GET", f"/{bucket.name}/k", {SESSION: session}, account=None), 403, "AccessDenied")
    bucket.govern(deny("GetObject", to="*"))
    assert_error(call(site, f"GET {target}"), 403, "AccessDenied")


def test_logs_hold_no_secret_session_or_ticket(site, bucket):
    call(site, "POST api/sign-in", {"key": {"access_key": ALICE.access_key, "secret_key": "mistyped-secret"}})
    call(site, "POST api/sign-in", {"key": ALICE.secret_key})
    session = session_of(site, ALICE)
    target = ticket_for(site, session, bucket.fill("k"), "k")
    response = call(site, f"GET {target}")
    [line] = site.logged(response)
    assert (line["operation"], line["caller"], line["key"]) == ("GetObject", "alice", "k")
    access_log = site.directory / "access.log"
    wait_until(lambda: access_log.exists() and line["request_id"] in access_log.read_text(), "it is logged")
    logs = site.log.read_text() + access_log.read_text()
    secrets = ALICE.secret_key, "mistyped-secret", session[-30:], target[-30:]
    assert [secret for secret in secrets if secret in logs] == []


# Files


def test_makes_a_bucket_and_a_folder(tab, s3):
    tab.open()
    tab.button("New bucket").click()
    tab.fill({"Bucket name": "moved/?"})
    tab.button("Create").click()
    expect(tab.dialog).to_contain_text("InvalidBucketName")
    tab.fill({"Bucket name": "made-here"})
    tab.button("Create").click()
    tab.button("New folder").click()
    tab.fill({"Folder name": "new"})
    tab.button("Create").click()
    expect(tab.names).to_have_text(["new/"])
    assert keys(s3, "made-here") == ["new/"]


def test_browses_by_page_and_by_the_start_of_a_name(site, tab, bucket):
    names = [f"{number:03}" for number in range(205)]
    for name in names:
        (site.root / bucket.name / name).touch()
    tab.open(bucket=bucket)
    expect(tab.names).to_have_text(names[:200])
    tab.page.get_by_text("Show more").click()
    expect(tab.names).to_have_text(names)
    expect(tab.page.get_by_text("Show more")).to_be_hidden()
    tab.page.locator("[type=search]").fill("20")
    expect(tab.names).to_have_text(names[200:])


def test_odd_keys_are_listed_downloaded_shared_and_deleted(site, tab, s3, bucket):
    folder, name = "a b+c%2F&d=#?é/", "e+f %41&g=#?日本.txt"
    odd = [folder + name, folder + "../up", folder + "line\nbreak\u202e"]
    for key in [*odd, "up"]:
        s3.put_object(Bucket=bucket.name, Key=key, Body=key)
    tab.open(bucket=bucket)
    tab.link(folder).click()
    expect(tab.names).to_have_text(["../", name, r"line\u{a}break\u{202e}"])
    assert tab.download(name).path().read_text() == odd[0]
    tab.link("../").click()
    assert tab.download("up").path().read_text() == odd[1]
    followed = tab.page.evaluate("url => new URL(url).href", tab.share("up"))
    assert site.call("GET", followed.removeprefix(site.url), account=None).body.decode() == odd[1]
    tab.button("Close").click()
    tab.button("Delete up").click()
    tab.button("Delete").click()
    expect(tab.page.get_by_text("Nothing here")).to_be_visible()
    assert keys(s3, bucket.name) == [odd[0], odd[2], "up"]


def test_uploads_into_the_open_folder(site, tab, s3, bucket, tmp_path):
    (tmp_path / "café.txt").write_text("some notes")
    tab.open(bucket=bucket, prefix="in/")
    expect(tab.upload(tmp_path / "café.txt")).to_contain_text("Uploaded")
    expect(tab.names).to_have_text(["café.txt"])
    assert (site.root / bucket.name / "in/café.txt").read_text() == "some notes"
    assert s3.head_object(Bucket=bucket.name, Key="in/café.txt")["ContentType"] == "text/plain"
    assert tab.download("café.txt").suggested_filename == "café.txt"


def test_a_large_upload_goes_in_parts_and_shows_progress(site, tab, s3, bucket, large_file):
    tab.open(bucket=bucket)
    held = tab.hold("partNumber=2")
    entry = tab.upload(large_file)
    tab.until(lambda: held, "the second part is sent")
    expect(entry.get_by_role("progressbar")).to_have_js_property("position", 16 / 17)
    held[0].continue_()
    expect(tab.names).to_have_text(["large.bin"])
    assert (site.root / bucket.name / "large.bin").read_bytes() == large_file.read_bytes()
    assert s3.head_object(Bucket=bucket.name, Key="large.bin")["ETag"].endswith('-2"')


@pytest.mark.parametrize("button", ["Cancel", "Sign out"])
def test_an_upload_that_is_given_up_leaves_nothing(tab, s3, bucket, large_file, button):
    def unfinished():
        return s3.list_multipart_uploads(Bucket=bucket.name).get("Uploads")

    tab.open(bucket=bucket)
    held = tab.hold("partNumber=2")
    tab.upload(large_file)
    tab.until(lambda: held, "the second part is sent")
    assert unfinished()
    tab.button(button).click()
    tab.until(lambda: not unfinished(), "the upload is aborted")
    assert keys(s3, bucket.name) == []


def test_a_shared_link_works_without_a_key(site, tab, s3, bucket):
    s3.put_object(Bucket=bucket.name, Key="a b+é?.txt", Body="shared")
    tab.open(bucket=bucket)
    url = tab.share("a b+é?.txt")
    tab.button("Copy").click()
    expect(tab.button("Copied")).to_be_visible()
    assert tab.page.evaluate("navigator.clipboard.readText()") == url
    assert "X-Amz-Expires=3600" in url
    target = url.removeprefix(site.url)
    assert site.call("GET", target, account=None).body == b"shared"
    assert_error(site.call("GET", target.partition("?")[0], account=None), 403, "AccessDenied")


def test_a_bucket_that_has_moved_is_not_served(site):
    assert site.call("PUT", "/moved/k").status == 307
    assert call(site, "PUT s3/moved?key=k", b"lost", session_of(site, ALICE)).status >= 300
    assert not (site.root / "moved/k").exists()


# Policies


def test_a_policy_is_checked_as_it_is_typed_then_saved_and_removed(tab, bucket):
    tab.open(bucket=bucket, view="policy")
    tab.editor.press_sequentially("{")
    expect(tab.validity).to_contain_text("valid JSON")
    tab.write(bucket, allow("GetObjct", to="bob"))
    expect(tab.validity).to_contain_text("invalid action s3:GetObjct")
    expect(tab.marks).to_have_text(['"s3:GetObjct"'])
    expect(tab.button("Save")).to_be_disabled()
    text = tab.write(bucket.fill("k"), allow("GetObject", to="bob"))
    tab.link("Files").click()
    expect(tab.names).to_have_text(["k"])
    tab.link("Policy").click()
    expect(tab.validity).to_have_text("Valid. Not saved yet.")
    assert not bucket.may(BOB, "GET /k")
    tab.button("Save").click()
    expect(tab.validity).to_have_text("Saved. Valid.")
    assert bucket.must(ALICE, "GET ?policy").body.decode() == text
    assert bucket.may(BOB, "GET /k")
    tab.editor.clear()
    tab.button("Save").click()
    expect(tab.validity).to_contain_text("Saved. No policy.")
    assert not bucket.may(BOB, "GET /k")


def test_asking_highlights_the_statement_that_decides(tab, bucket):
    outside = {"NotIpAddress": {"aws:SourceIp": "192.0.2.0/24"}, "StringNotEquals": {"aws:UserAgent": '"}{'}}
    tab.open(bucket=bucket, view="policy")
    text = tab.write(bucket, allow("GetObject", to="bob"), deny("GetObject", "/raw/*", to="*", when=outside))
    statements = json.loads(text)["Statement"]
    for caller, key, conditions, verdict, marked in [
        ("bob", "raw/k", "aws:SourceIp=203.0.113.9", "Denied: bucket policy, statement 2", statements[1:]),
        ("bob", "raw/k", "aws:SourceIp=192.0.2.7", "Allowed: bucket policy, statement 1", statements[:1]),
        ("anonymous", "k", "", "Denied: no policy or ACL allows it", []),
        ("alice/limited", "k", "", "Denied: identity policy", []),
        ("bob", "k", "nonsense", "give KEY=VALUE", []),
    ]:
        tab.ask(caller, key, conditions)
        expect(tab.verdict).to_contain_text(verdict)
        assert [json.loads(mark) for mark in tab.marks.all_text_contents()] == marked
    assert_error(bucket.ask(ALICE, "GET ?policy"), 404, "NoSuchBucketPolicy")


def test_only_the_owners_account_may_ask_and_only_about_its_own_users(site, bucket):
    bucket.govern(allow("*", to="bob"))
    assert explain(site, ALICE, bucket, caller="alice/limited").status == 200
    assert_error(explain(site, BOB, bucket), 403, "AccessDenied")
    assert_error(explain(site, user("alice/lister"), bucket), 403, "AccessDenied")
    assert_error(explain(site, ALICE, bucket, caller="bob/ben"), 400, "InvalidArgument")
    assert_error(explain(site, user("alice/limited"), bucket, caller="alice/lister"), 400, "InvalidArgument")


def test_asking_tells_nothing_of_tags_that_the_asker_may_not_read(site, bucket):
    asker, draft = user("alice/uncleared"), document(allow("GetObject", to="*", when=SECRET_TAG))
    bucket.fill("plain").must(ALICE, "PUT /k", "k", tagging="class=secret")
    assert not bucket.may(asker, "GET /k?tagging")
    assert json.loads(explain(site, ALICE, bucket, draft, key="k").body)["allowed"]
    for key in "plain", "missing":
        assert not json.loads(explain(site, asker, bucket, draft, key=key).body)["allowed"]
    assert_error(explain(site, asker, bucket, draft, key="k"), 403, "AccessDenied")


def test_badges_say_which_buckets_are_public(site, tab, bucket):
    def badge(of):
        return tab.page.locator("tr").filter(has_text=of.name).locator(".badge")

    by_acl, private = site.bucket(), site.bucket()
    by_acl.must(ALICE, "PUT ?acl", acl="public-read")
    private.govern(allow("GetObject", to="bob"))
    tab.open(bucket=bucket, view="policy")
    tab.write(bucket, allow("ListBucket", to="bob"), allow("GetObject", to="*", Sid="Anyone"))
    expect(tab.validity).to_contain_text("public: statement 2")
    expect(tab.marks).to_contain_text(["Anyone"])
    tab.button("Save").click()
    expect(tab.validity).to_contain_text("Saved.")
    tab.link("Buckets").click()
    for each, text in (bucket, "Public"), (by_acl, "Public"), (private, "Private"):
        expect(badge(each)).to_have_text(text)
    tab.open(user("alice/lister"))
    expect(badge(bucket)).to_have_text("Unknown")


# Activity


def test_charts_move_with_traffic_and_cache_hits(tab, s3):
    s3.put_object(Bucket="cached", Key="k", Body=bytes(50_000))
    read(s3, "cached", "k")
    tab.open(view="activity")
    for _ in range(4):
        read(s3, "cached", "k")
    for title in "Requests", "Traffic", "Cache":
        # The first series, which for the cache is its hits, reaches the top of the chart.
        line = tab.page.get_by_role("region", name=title, exact=True).locator("polyline").first
        expect(line).to_have_attribute("points", re.compile(r",0( |$)"))
    expect(tab.page.get_by_role("region", name="Traffic")).to_contain_text(
        re.compile(r"Peak [\d.]+ [KM]iB/s")
    )


def test_usage_is_shown_by_payer_to_those_it_concerns(site, tab):
    def payers(who):
        return {row["payer"]: row for row in json.loads(call(site, "GET api/usage", session=who).body)}

    paid = site.bucket(BOB)
    paid.must(BOB, "PUT /k", bytes(2048), acl="authenticated-read")
    payment = "<RequestPaymentConfiguration><Payer>Requester</Payer></RequestPaymentConfiguration>"
    paid.must(BOB, "PUT ?requestPayment", payment)
    paid.must(CAROL, "GET /k", request_payer="requester")
    bob = session_of(site, BOB)
    wait_until(lambda: "carol" in payers(bob), "the ledger is written")
    tab.open(BOB, view="activity")
    expect(tab.names).to_have_text(["bob", "carol"])
    expect(tab.page.locator("tbody tr").last.locator("td")).to_have_text(["carol", "1", "0 B", "2.0 KiB", ""])
    assert set(payers(session_of(site, CAROL))) == {"carol"}
    assert set(payers(session_of(site, ALICE))) <= {"alice"}


# The access decision


def test_what_the_api_refuses_the_console_refuses(site, tab, s3, bucket, tmp_path):
    limited, policy = user("alice/limited"), document(allow(to="bob"))
    bucket.fill("k")
    for line, body in ("GET /k", ""), ("PUT /new", ""), ("DELETE /k", ""), ("PUT ?policy", policy):
        assert not bucket.may(limited, line, body)
    tab.open(limited, bucket)
    tab.button("Download k").click()
    expect(tab.problem).to_contain_text("AccessDenied")
    for opener, action in ("Share k", "Make link"), ("Delete k", "Delete"):
        tab.button(opener).click()
        tab.button(action).click()
        expect(tab.dialog).to_contain_text("AccessDenied")
        tab.button("Close").click()
    (tmp_path / "new").write_bytes(bytes(8 * MIB))
    expect(tab.upload(tmp_path / "new")).to_contain_text("AccessDenied")
    tab.link("Policy").click()
    tab.write(bucket, allow(to="bob"))
    tab.button("Save").click()
    expect(tab.problem).to_contain_text("AccessDenied")
    assert keys(s3, bucket.name) == ["k"]
    assert not bucket.may(BOB, "GET /k")


def test_a_key_with_no_rights_sees_nothing(tab, bucket):
    nobody = user("alice/nobody")
    tab.open(nobody, view="activity")
    expect(tab.page.locator("main")).to_contain_text("No usage. AccessDenied")
    tab.link("Buckets").click()
    expect(tab.page.locator("main")).to_contain_text("may not list buckets")
    tab.open(nobody, bucket.fill("k"))
    expect(tab.problem).to_contain_text("AccessDenied")
    expect(tab.names).to_have_count(0)
    tab.link("Policy").click()
    expect(tab.page.locator("main")).to_contain_text("AccessDenied")


def test_conditions_see_the_consoles_connection(site, bucket):
    line, session = f"GET s3/{bucket.name}?list-type=2", session_of(site, ALICE)
    assert call(site, line, session=session).status == 200
    for condition in {"Bool": {"aws:SecureTransport": "false"}}, {"IpAddress": {"aws:SourceIp": "127.0.0.1"}}:
        bucket.govern(deny("ListBucket", to="*", when=condition))
        assert_error(call(site, line, session=session), 403, "AccessDenied")


# Keyboard and screen


def test_works_by_keyboard_alone(tab, s3, bucket, tmp_path):
    def press(target):
        tab.tab_to(target)
        keyboard.press("Enter")

    keyboard = tab.page.keyboard
    (tmp_path / "k").write_text("typed")
    tab.open(None)
    keyboard.type(ALICE.access_key)
    keyboard.press("Tab")
    keyboard.type(ALICE.secret_key + "\n")
    press(tab.button("Open by name"))
    keyboard.type(bucket.name + "\n")
    with tab.page.expect_file_chooser() as chooser:
        press(tab.button("Upload"))
    chooser.value.set_files(tmp_path / "k")
    with tab.page.expect_download() as download:
        press(tab.button("Download k"))
    assert download.value.path().read_text() == "typed"
    press(tab.button("Share k"))
    keyboard.press("Escape")
    expect(tab.button("Share k")).to_be_focused()
    press(tab.button("Delete k"))
    press(tab.button("Delete"))
    expect(tab.dialog).to_have_count(0)
    assert keys(s3, bucket.name) == []
    press(tab.link("Policy"))
    tab.tab_to(tab.editor)
    keyboard.insert_text(document(allow("ListBucket", to="bob")).replace(EXAMPLE, bucket.name))
    expect(tab.button("Save")).to_be_enabled()
    press(tab.button("Save"))
    expect(tab.validity).to_contain_text("Saved.")
    press(tab.button("Ask"))
    expect(tab.verdict).to_contain_text("Denied")
    press(tab.button("Sign out"))
    tab.expect_heading("Sign in")


def test_no_view_scrolls_sideways_on_a_narrow_screen(site, tab, s3):
    def assert_fits():
        parts = tab.page.locator("html, dialog, .card, .editor")
        script = "all => all.filter(each => each.scrollWidth > each.clientWidth).map(each => each.outerHTML)"
        assert parts.evaluate_all(script) == []

    bucket, folder, name = Bucket(site, "w" * 63), "f" * 80 + "/", "n" * 120
    bucket.must(ALICE, "PUT")
    bucket.fill(folder + name).govern(deny("GetObject", to="*", Sid="S" * 80))
    tab.page.set_viewport_size({"width": 360, "height": 640})
    for who, place in (None, {}), (ALICE, {}), (ALICE, {"view": "activity"}):
        tab.open(who, **place)
        assert_fits()
    tab.open(bucket=bucket, prefix=folder)
    tab.button(f"Share {name}").click()
    assert_fits()
    tab.open(bucket=bucket, view="policy")
    tab.ask("bob", "k")
    expect(tab.verdict).to_contain_text("Denied")
    expect(tab.verdict).to_be_in_viewport()
    assert_fits()


# Other people's content


def test_names_that_look_like_html_stay_text(tab, s3, bucket, tmp_path):
    def assert_shown_in(part):
        expect(part).to_contain_text(MARKUP)
        assert tab.page.locator("img").count() == 1

    (tmp_path / MARKUP).touch()
    tab.open(bucket=bucket, prefix=f"{MARKUP}/")
    assert_shown_in(tab.page.get_by_label("Folders"))
    assert_shown_in(tab.upload(tmp_path / MARKUP))
    assert_shown_in(tab.names)
    tab.button(f"Delete {MARKUP}").click()
    assert_shown_in(tab.dialog)
    tab.open(bucket=bucket, view="policy")
    tab.write(bucket, allow(to="bob", Action=f"s3:{MARKUP}"))
    assert_shown_in(tab.validity)
    assert_shown_in(tab.marks)
    tab.open(bucket=Bucket(tab.site, MARKUP))
    assert_shown_in(tab.page.locator("h1"))


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("text/html; charset=utf-8", SCRIPT),
        ("image/svg+xml", f'<svg xmlns="http://www.w3.org/2000/svg">{SCRIPT}</svg>'),
    ],
    ids=["html", "svg"],
)
def test_a_stored_page_never_runs_in_the_consoles_origin(site, tab, s3, bucket, kind, text):
    s3.put_object(Bucket=bucket.name, Key="page", Body=text, ContentType=kind, ContentDisposition="inline")
    session = session_of(site, ALICE)
    target = ticket_for(site, session, bucket, "page")
    target += f"&response-content-disposition=inline&response-content-type={quote(kind)}"
    headers = call(site, f"GET {target}").headers
    assert headers["content-type"] == "application/octet-stream"
    assert headers["content-disposition"].startswith("attachment")
    assert "sandbox" in headers["content-security-policy"]
    assert_error(call(site, f"GET s3/{bucket.name}?key=page", session=session), 405, "MethodNotAllowed")
    tab.open(bucket=bucket)
    with tab.page.expect_download() as download:
        tab.page.evaluate("target => { location = target }", target)
    assert download.value.path().read_text() == text
    assert tab.page.evaluate("localStorage.ran") is None


def test_a_page_on_the_s3_port_changes_nothing_even_with_the_session(site, tab, s3, bucket):
    """The same host and the same tab as the console, and a bucket that welcomes every origin."""
    rule = {
        "AllowedOrigins": ["*"],
        "AllowedMethods": ["GET", "PUT", "POST", "DELETE"],
        "AllowedHeaders": ["*"],
    }
    s3.put_bucket_cors(Bucket=bucket.name, CORSConfiguration={"CORSRules": [rule]})
    s3.put_object(Bucket=bucket.name, Key="page", Body=SCRIPT, ContentType="text/html")
    session = session_of(site, ALICE)
    tab.open(bucket=bucket)
    tab.page.goto(tab.share("page"))
    assert tab.page.evaluate("[localStorage.ran, sessionStorage.length]") == ["yes", 0]
    script = """([url, headers]) => Promise.all([
        fetch(url, {method: "DELETE", headers}),
        fetch(`${url}&uploads`, {method: "POST", credentials: "include"}),
        fetch(`${url}&uploads`, {method: "POST", mode: "no-cors", credentials: "include", headers}),
    ].map(sent => sent.then(answer => answer.status, () => "blocked")))"""
    target = f"s3/{bucket.name}?key=page"
    assert tab.page.evaluate(script, [tab.home + target, {SESSION: session}]) == ["blocked"] * 3
    refused = call(site, f"DELETE {target}", session=session, headers={"sec-fetch-site": "same-site"})
    assert_error(refused, 403, "AccessDenied")
    assert keys(s3, bucket.name) == ["page"]
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket.name)
    with tab.page.expect_console_message(lambda message: "frame-ancestors" in message.text):
        tab.page.evaluate("url => { document.body.innerHTML = `<iframe src='${url}'>` }", tab.home)


def test_the_s3_port_serves_no_console(site):
    assert_error(site.call("GET", "/console/", account=None), 404, "NoSuchBucket")
