"""A PostgreSQL server of the tests' own, from the installed binaries. No system cluster is involved."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import uuid
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, urlencode

from .gateway import require, reserve
from .running import PATIENCE, eventually
from .tls import Pair

# The gateways' role is no superuser, and its password needs escaping in a URL.
ROLE, PASSWORD = "gate", "correct@horse/battery"
# The server also listens here, under a name that its certificate need not have.
OTHER_ADDRESS = "127.0.0.2"
ACCESS = """
local all admin trust
local all all scram-sha-256
host all all 127.0.0.0/8 scram-sha-256
"""


def program(name):
    """Debian keeps the server's programs off PATH, in a directory for each major version."""
    found = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    newest = max(found, key=lambda path: float(path.parts[-3]), default=None)
    return (newest or Path(require("initdb")).resolve()).with_name(name)


def _in_memory():
    """Each database is 300 files, which a disk is slow to make and to remove."""
    memory = "/dev/shm"
    return memory if os.access(memory, os.W_OK) and shutil.disk_usage(memory).free > 2 << 30 else None


class Postgres:
    """Runs for a `with` block. With a `certificate`, a `Pair`, it offers TLS too."""

    def __init__(self, certificate=None):
        self.certificate, self.process = certificate, None
        # PostgreSQL refuses to run as root.
        nobody = pwd.getpwnam("nobody") if os.geteuid() == 0 else None
        self._user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []} if nobody else {}

    def __enter__(self):
        # Not under pytest's directory, which another user cannot enter.
        self.directory = Path(tempfile.mkdtemp(prefix="bucketgate-postgres-", dir=_in_memory()))
        self.data, self.log = self.directory / "data", self.directory / "server.log"
        self._holder = reserve()
        self.port = self._holder.getsockname()[1]
        try:
            self._initialise()
            self.start()
            self.query(f"CREATE ROLE {ROLE} LOGIN PASSWORD '{PASSWORD}'")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop(crash=True)
        self._holder.close()
        shutil.rmtree(self.directory)

    def _initialise(self):
        settings = {
            "listen_addresses": f"127.0.0.1,{OTHER_ADDRESS}",
            "port": self.port,
            "unix_socket_directories": self.directory,
            "shared_buffers": "16MB",
            "dynamic_shared_memory_type": "mmap",
            # The tests crash the server, never the machine.
            "fsync": "off",
        }
        if self.certificate:
            pair = self.certificate.copy_to(Pair(self.directory / "tls.pem", self.directory / "tls.key"))
            settings |= {"ssl": "on", "ssl_cert_file": pair.cert, "ssl_key_file": pair.key}
        if self._user:
            for path in self.directory, *self.directory.iterdir():
                os.chown(path, self._user["user"], self._user["group"])
        self._run(
            "initdb", "--no-sync", "--no-locale", "-E", "UTF8", "-A", "reject", "-U", "admin", self.data
        )
        (self.data / "pg_hba.conf").write_text(ACCESS)
        (self.data / "postgresql.conf").write_text("".join(f"{k} = '{v}'\n" for k, v in settings.items()))

    def _run(self, name, *arguments):
        environment = {"PGHOST": str(self.directory), "PGPORT": str(self.port), "PGUSER": "admin"}
        command = [program(name), *arguments]
        done = subprocess.run(
            command, cwd=self.directory, env=environment, capture_output=True, text=True, **self._user
        )
        assert done.returncode == 0, done
        return done.stdout

    def start(self):
        """Returns once the server takes connections. Does nothing if it runs."""
        if self.process:
            return
        with self.log.open("ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            command = [program("postgres"), "-D", self.data]
            self.process = subprocess.Popen(command, cwd=self.directory, env={}, **streams, **self._user)
        eventually(self._is_ready, "PostgreSQL is ready")

    def _is_ready(self):
        assert self.process.poll() is None, f"PostgreSQL exited:\n{self.log.read_text()}"
        with suppress(FileNotFoundError):
            return (self.data / "postmaster.pid").read_text().split()[-1:] == ["ready"]

    def stop(self, crash=False):
        """Ends every session. After a `crash` the next start has to recover from the write-ahead log."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self.process.wait(PATIENCE)
            self.process = None

    def query(self, sql, database="postgres"):
        """Runs it as the superuser, and returns a string for each row."""
        return self._run("psql", "-XAtq", "-d", database, "-c", sql).splitlines()

    def database(self):
        """A new, empty database."""
        name = f"db_{uuid.uuid4().hex[:16]}"
        self.query(f"CREATE DATABASE {name} OWNER {ROLE}")
        return Database(self, name)


class Database:
    def __init__(self, server, name):
        self.server, self.name = server, name

    def url(self, *, host="127.0.0.1", port=None, password=PASSWORD, **parameters):
        """`host` may be the directory of a Unix socket."""
        address = f"{quote(str(host), safe='')}:{port or self.server.port}"
        query = f"?{urlencode(parameters, safe='/', quote_via=quote)}" if parameters else ""
        return f"postgres://{ROLE}:{quote(password, safe='')}@{address}/{self.name}{query}"

    def query(self, sql):
        return self.server.query(sql, self.name)

    def dump(self):
        return self.server._run("pg_dump", self.name)


class Relay:
    """A way to the server, for a `with` block, that declines TLS and loses every notification.

    While `flowing` is clear it passes nothing on and closes nothing, as a broken network does.
    """

    SSL_REQUEST = bytes.fromhex("0000000804d2162f")

    def __init__(self, server):
        self.server, self.flowing, self._sockets = server, threading.Event(), []
        self.flowing.set()

    def __enter__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.flowing.set()
        for each in self._listener, *self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                self._sockets.append(client)
                try:
                    server = socket.create_connection(("127.0.0.1", self.server.port))
                except ConnectionError:
                    client.close()
                    continue
                self._sockets.append(server)
                for route in (self._requests(client), server), (self._answers(server), client):
                    threading.Thread(target=self._pass_on, args=route, daemon=True).start()

    def _requests(self, client):
        first = client.recv(8, socket.MSG_WAITALL)
        if first == self.SSL_REQUEST:
            client.sendall(b"N")
        else:
            yield first
        yield from iter(lambda: client.recv(1 << 16), b"")

    def _answers(self, server):
        with server.makefile("rb") as reader:
            while head := reader.read(5):
                message = head + reader.read(int.from_bytes(head[1:]) - 4)
                if not message.startswith(b"A"):  # NotificationResponse
                    yield message

    def _pass_on(self, pieces, target):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for piece in pieces:
                self.flowing.wait()
                target.sendall(piece)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
