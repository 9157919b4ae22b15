"""Certificates, a gateway with a TLS port, and clients for that port."""

import os
import ssl
import subprocess
import uuid
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from .access import Bucket, Site
from .gateway import _assignments, require, reserve
from .running import PATIENCE, Endpoint
from .wire import Connection

LOOPBACK = "IP:127.0.0.1"
EC, RSA = "ec -pkeyopt ec_paramgen_curve:P-256", "rsa:2048"


def replace(path, data):
    """Writes a file of mode 0600 in one step, so that no reader sees part of it."""
    draft = path.with_name(path.name + ".new")
    draft.touch(0o600)
    draft.write_bytes(data)
    draft.replace(path)


class Pair(NamedTuple):
    cert: Path
    key: Path

    @property
    def der(self):
        return ssl.PEM_cert_to_DER_cert(self.cert.read_text())

    def copy_to(self, other):
        for source, target in zip(self, other, strict=True):
            replace(target, source.read_bytes())
        return other

    def table(self, header, **more):
        return f"\n{header}\n" + _assignments(more | {"cert": str(self.cert), "key": str(self.key)})


class Authority:
    """A root, or with a `parent` an intermediate. `cert` is its certificate's file."""

    def __init__(self, directory, parent=None):
        self.directory = directory
        extensions = ["basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign"]
        self.cert, self.key = self._make(parent, extensions, 3650, EC)

    def issue(self, *names, days=30, kind=EC):
        """`names` are host names, or addresses after `IP:`."""
        names = ",".join(name if name.startswith("IP:") else f"DNS:{name}" for name in names)
        return self._make(self, ["basicConstraints=CA:FALSE", f"subjectAltName={names}"], days, kind)

    def _make(self, signer, extensions, days, kind):
        stem = uuid.uuid4().hex
        pair = Pair(self.directory / f"{stem}.pem", self.directory / f"{stem}.key")
        words = f"req -x509 -newkey {kind} -nodes -days {days} -subj /CN={stem}".split()
        words += ["-out", pair.cert, "-keyout", pair.key]
        words += ["-CA", signer.cert, "-CAkey", signer.key] if signer else []
        words += [word for extension in extensions for word in ("-addext", extension)]
        subprocess.run([require("openssl"), *words], check=True, capture_output=True)
        return pair


class TlsConnection(Connection):
    def __init__(self, port, context, name):
        super().__init__(port, PATIENCE)
        self.reader.close()
        self.socket = context.wrap_socket(self.socket, server_hostname=name)
        self.reader = self.socket.makefile("rb")


class TlsEndpoint(Endpoint):
    def __init__(self, port, root):
        super().__init__(port, "https")
        self.root = root

    def connect(self, name="127.0.0.1", *, alpn=(), version=None, check_name=True):
        """`name` goes out by SNI, unless it is an address. The chain is always verified."""
        context = ssl.create_default_context(cafile=self.root)
        context.check_hostname = check_name
        if alpn:
            context.set_alpn_protocols(alpn)
        if version:
            context.minimum_version = context.maximum_version = version
        return TlsConnection(self.port, context, name)

    def certificate(self, name="127.0.0.1"):
        """What a client that asks for that name is shown, as DER."""
        with self.connect(name, check_name=False) as connection:
            return connection.socket.getpeercert(binary_form=True)

    def client(self, *arguments, **options):
        with patch.dict(os.environ, AWS_CA_BUNDLE=str(self.root)):
            return super().client(*arguments, **options)


class TlsSite(Site):
    """A `Site` that also listens at `tls`, where `secure` is its bucket.

    `pair` is the files of its default certificate. `more` are the pairs to choose by SNI.
    """

    def __init__(self, directory, authority, *, more=(), tables="", **options):
        self._holder = reserve()
        self.tls = TlsEndpoint(self._holder.getsockname()[1], authority.cert)
        files = Pair(directory / "default.pem", directory / "default.key")
        self.pair = authority.issue(LOOPBACK).copy_to(files)
        tables += self.pair.table("[tls]", listen=self.tls.host)
        tables += "".join(pair.table("[[tls.certificates]]") for pair in more)
        super().__init__(directory, tables=tables, **options)
        self.secure = Bucket(self.tls, self.example.name)

    def start(self, *arguments, **options):
        super().start(*arguments, **options)
        # Every port is bound before any is served.
        self.send(self.request("OPTIONS", "/"))
        return self

    def __exit__(self, *_):
        self.kill()
        self._holder.close()
