"""Policies written in a line, and a gateway with users and roles to try them on.

Policies and headers name `example-bucket`, as the templates do; a `Bucket` puts its own name in that place.
"""

import base64
import hashlib
import json
import subprocess
from typing import NamedTuple

import boto3
from botocore.config import Config

from .accounts import ALICE, BOB, Account
from .checks import wait_until
from .gateway import CHECKOUT, Gateway, _assignments, binary

CAROL = Account("carol", "333333333333", "carol-canonical", "AKIACAROL00000000000", "carol/secret+for+tests")
EXAMPLE = "example-bucket"
ARN = f"arn:aws:s3:::{EXAMPLE}"
TEMPLATES = CHECKOUT / "policies"
BEHIND_PROXY = {"trusted_proxies": ["127.0.0.1"]}


class Key(NamedTuple):
    access_key: str
    secret_key: str
    token: str | None = None


def user(name):
    """The key that a `Site` gives to `account/user`."""
    return Key("AKIA" + hashlib.sha256(name.encode()).hexdigest()[:16].upper(), f"secret+of/{name}")


def iam(name, kind="user"):
    """The ARN of `account` or `account/name`."""
    account, _, member = name.partition("/")
    [number] = [each.id for each in (ALICE, BOB, CAROL) if each.name == account]
    return f"arn:aws:iam::{number}:" + (f"{kind}/{member}" if member else "root")


def allow(actions="*", on=("", "/*"), *, to=None, when=None, **elements):
    """A statement. `on` is one resource or several, whole or after the bucket's ARN.

    `to` is a Principal, or a name for `iam`. An element given as None is left out.
    """
    resources = [ARN + each if each[:1] in ("", "/") else each for each in ([on] if type(on) is str else on)]
    statement = {
        "Effect": "Allow",
        "Principal": {"AWS": iam(to)} if type(to) is str and to != "*" else to,
        "Action": [action if ":" in action else f"s3:{action}" for action in actions.split()],
        "Resource": resources,
        "Condition": when,
    }
    return {name: value for name, value in (statement | elements).items() if value is not None}


def deny(*arguments, **options):
    return allow(*arguments, Effect="Deny", **options)


def document(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements}, indent=2)


def tagging(pairs):
    tags = "".join(f"<Tag><Key>{key}</Key><Value>{value}</Value></Tag>" for key, value in pairs)
    return f"<Tagging><TagSet>{tags}</TagSet></Tagging>"


def ownership(setting):
    return f"<OwnershipControls><Rule><ObjectOwnership>{setting}</ObjectOwnership></Rule></OwnershipControls>"


def public_access_block(*settings):
    flags = "".join(f"<{setting}>true</{setting}>" for setting in settings)
    return f"<PublicAccessBlockConfiguration>{flags}</PublicAccessBlockConfiguration>"


def deletion(*keys):
    return "<Delete>" + "".join(f"<Object><Key>{key}</Key></Object>" for key in keys) + "</Delete>"


def completion(part):
    """Completes an upload of one part, from the answer to that part."""
    listed = f"<Part><PartNumber>1</PartNumber><ETag>{part.headers['etag']}</ETag></Part>"
    return f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>"


def command(*arguments):
    return subprocess.run([binary(), *arguments], env={}, capture_output=True, text=True, timeout=20)


class Bucket:
    """A call is a method and what follows the bucket in the target: `GET /key`, `PUT ?acl`, `HEAD`.

    A target that starts with `^` is whole: `GET ^/` lists the buckets.
    """

    def __init__(self, gateway, name):
        self.gateway, self.name = gateway, name

    def ask(self, who, call, body="", headers=None, **amz):
        """`copy_source=...` is the header `x-amz-copy-source`. `who=None` is anonymous."""
        method, _, rest = call.partition(" ")
        body = body.replace(EXAMPLE, self.name).encode() if type(body) is str else body
        amz["security_token"] = getattr(who, "token", None)
        given = {"x-amz-" + name.replace("_", "-"): value for name, value in amz.items()} | (headers or {})
        headers = {name: value.replace(EXAMPLE, self.name) for name, value in given.items() if value}
        headers |= {"content-md5": base64.b64encode(hashlib.md5(body).digest()).decode()} if body else {}
        target = rest[1:] if rest.startswith("^") else f"/{self.name}{rest}"
        return self.gateway.call(method, target, headers, body, account=who)

    def must(self, who, call, *arguments, **options):
        response = self.ask(who, call, *arguments, **options)
        assert response.status < 300, (call, response)
        return response

    def may(self, who, call, *arguments, **options):
        """Whether the call is allowed. Any answer but success or AccessDenied fails the test."""
        response = self.ask(who, call, *arguments, **options)
        refused = response.status == 403 and (call[:4] == "HEAD" or response.text("Code") == "AccessDenied")
        assert refused or response.status < 300, (call, response)
        return not refused

    def govern(self, *statements):
        self.must(ALICE, "PUT ?policy", document(*statements))

    def fill(self, *keys):
        """Alice stores each key, with its name as its content."""
        for key in keys:
            self.must(ALICE, f"PUT /{key}", key)
        return self


class Site(Gateway):
    """A gateway that runs for a `with` block, with a third account and the bucket `example`, alice's.

    `users` maps `account/user` to its policy, as statements or a file. `roles` maps `account/role` to the
    keys of its table. `files` are written beside the configuration.
    """

    def __init__(self, directory, *, users=None, roles=None, files=None, tables="", **options):
        for name, text in (files or {}).items():
            (directory / name).write_bytes(text.encode() if type(text) is str else text)
        tables += "\n[[accounts]]\n" + _assignments(CAROL._asdict())
        for name, policy in (users or {}).items():
            account, member = name.split("/")
            if type(policy) is list and policy:
                (directory / f"{account}.{member}.json").write_text(document(*policy))
                policy = f"{account}.{member}.json"
            table = {"name": member, "account": account, "policies": [str(policy)] if policy else []}
            tables += "\n[[users]]\n" + _assignments(table | user(name)._asdict())
        for name, table in (roles or {}).items():
            account, member = name.split("/")
            tables += "\n[[roles]]\n" + _assignments({"name": member, "account": account} | table)
        super().__init__(directory, accounts={"bob": {"email": "bob@example.com"}}, tables=tables, **options)
        (self.root / EXAMPLE).mkdir(exist_ok=True)
        self.example = Bucket(self, EXAMPLE)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()

    def bucket(self, owner=ALICE):
        return Bucket(self, self.new_bucket(owner))

    def run(self, words, *arguments):
        return command(*words.split(), *arguments, "--config", self.config)

    def sts(self, who):
        return boto3.client(
            "sts",
            endpoint_url=self.url,
            region_name="us-east-1",
            aws_access_key_id=who.access_key,
            aws_secret_access_key=who.secret_key,
            aws_session_token=getattr(who, "token", None),
            config=Config(retries={"total_max_attempts": 1}, proxies={}, parameter_validation=False),
        )

    def logged(self, response=None):
        """The log's lines so far, or with a response, those of its request once there is one."""
        if response is None:
            return [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]
        wanted = response.headers["x-amz-request-id"]
        return wait_until(
            lambda: [line for line in self.logged() if line.get("request_id") == wanted], "it is logged"
        )
