"""The system's Chromium, headless, and kept from everything but loopback."""

import os
from contextlib import closing, contextmanager

from playwright.sync_api import sync_playwright

from .gateway import require

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-first-run",
    "--no-proxy-server",
]


@contextmanager
def chromium():
    """A Playwright `Browser`. BUCKETGATE_CHROMIUM names the program where it is not `chromium`."""
    program = require(os.environ.get("BUCKETGATE_CHROMIUM", "chromium"))
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=program, args=FLAGS)) as browser,
    ):
        yield browser
