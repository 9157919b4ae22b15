"""Gateways that share a directory and a state."""

import re
from concurrent.futures import ThreadPoolExecutor

from .access import Key, Site


class Fleet:
    """Makes `Site`s on one root, and ends them with the `with` block."""

    def __init__(self, directory, state):
        self.directory, self.state, self.root = directory, state, directory / "root"
        self.members = []
        (self.root / "example-bucket").mkdir(parents=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for member in self.members:
            member.kill()

    def add(self, tables="", *, start=True, **settings):
        """`settings` are top-level keys, and may give this one another `state`."""
        directory = self.directory / f"gateway-{len(self.members)}"
        directory.mkdir()
        settings = {"state": self.state} | settings
        member = Site(directory, settings=settings, backend={"root": str(self.root)}, tables=tables)
        member.root = self.root
        self.members.append(member)
        return member.start() if start else member

    def add_together(self, count, tables=""):
        """Starts them at the same moment."""
        members = [self.add(tables, start=False) for _ in range(count)]
        with ThreadPoolExecutor(count) as pool:
            return list(pool.map(Site.start, members))


def must_run(site, words, *arguments):
    """The output of a command that has to succeed."""
    done = site.run(words, *arguments)
    assert done.returncode == 0, done
    return done.stdout


def issue_key(site, words, *arguments):
    """Runs a command that makes a key, and returns the key."""
    printed = dict(re.findall(r"^(AWS_\w+)=(\S+)$", must_run(site, words, *arguments), re.M))
    return Key(printed["AWS_ACCESS_KEY_ID"], printed["AWS_SECRET_ACCESS_KEY"])


def session_of(site, who):
    credentials = site.sts(who).get_session_token()["Credentials"]
    return Key(*(credentials[name] for name in ("AccessKeyId", "SecretAccessKey", "SessionToken")))


def knows(site, key):
    """Whether the gateway accepts the key, whatever it then allows."""
    response = site.example.ask(key, "GET ^/")
    assert response.text("Code") in (None, "AccessDenied", "InvalidAccessKeyId", "InvalidToken"), response
    return response.text("Code") in (None, "AccessDenied")
