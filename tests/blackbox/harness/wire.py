"""HTTP/1.1 on a bare socket, for the requests that an SDK will not send."""

import socket
from dataclasses import dataclass
from xml.etree import ElementTree


@dataclass
class Request:
    """Header names are lower case. Content-Length follows the body unless it is given; None omits it."""

    method: str
    target: str
    headers: dict
    body: bytes = b""

    def head(self):
        framed = "transfer-encoding" in self.headers or not (self.body or self.method in ("PUT", "POST"))
        headers = ({} if framed else {"content-length": len(self.body)}) | self.headers
        lines = [f"{self.method} {self.target} HTTP/1.1"]
        lines += [f"{name}: {value}" for name, value in headers.items() if value is not None]
        return "\r\n".join([*lines, "", ""]).encode()

    def __bytes__(self):
        return self.head() + self.body


@dataclass
class Response:
    status: int
    headers: dict
    body: bytes

    def texts(self, tag):
        """The text of every XML element of that name, in any namespace."""
        found = ElementTree.fromstring(self.body).iterfind(f".//{{*}}{tag}") if self.body[:1] == b"<" else []
        return [element.text or "" for element in found]

    def text(self, tag):
        return next(iter(self.texts(tag)), None)


class Connection:
    """A connection to a loopback port."""

    def __init__(self, port, timeout=10):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.reader.close()
        self.socket.close()

    def send(self, data):
        self.socket.sendall(bytes(data))

    def finish_sending(self):
        self.socket.shutdown(socket.SHUT_WR)

    def exchange(self, request):
        self.send(request)
        return self.receive(head_only=request.method == "HEAD")

    def receive(self, head_only=False):
        """The next response, interim ones included, or None if the peer has closed."""
        if not (status_line := self.reader.readline()):
            return None
        assert status_line.startswith(b"HTTP/1."), status_line
        status, headers = int(status_line.split()[1]), {}
        while line := self.reader.readline().strip():
            name, _, value = line.decode("latin-1").partition(":")
            name, value = name.lower(), value.strip()
            headers[name] = f"{headers[name]}, {value}" if name in headers else value
        bodiless = head_only or status < 200 or status in (204, 304)
        return Response(status, headers, b"" if bodiless else self._body(headers))

    def _body(self, headers):
        if headers.get("transfer-encoding") != "chunked":
            return self.reader.read(int(headers.get("content-length", -1)))
        body = b""
        while size := int(self.reader.readline(), 16):
            body += self.reader.read(size + 2)[:-2]
        self.reader.readline()
        return body
