"""Just enough HTTP/2 (RFC 9113) to stop half way through a request, and to see GOAWAY."""

import struct
from collections import defaultdict
from contextlib import suppress
from itertools import count

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY = 0, 1, 3, 4, 6, 7
END_STREAM, ACK, END_HEADERS = 1, 1, 4
NO_ERROR, CANCEL = 0, 8


def _string(text):
    """RFC 7541 sections 5.1 and 5.2, without Huffman coding."""
    data = str(text).encode()
    if len(data) < 127:
        return bytes([len(data)]) + data
    length, rest = [127], len(data) - 127
    while rest >= 128:
        length.append(rest % 128 + 128)
        rest //= 128
    return bytes([*length, rest]) + data


class Http2:
    """It keeps no windows, so bodies must total under 64 KiB, and it does not decode an answer's head.

    `goaway` is the error code of the last GOAWAY, once there is one.
    """

    def __init__(self, endpoint):
        self.connection = endpoint.connect(alpn=["h2"])
        assert self.connection.socket.selected_alpn_protocol() == "h2"
        self.bodies, self.ended, self.resets, self.goaway = defaultdict(bytes), set(), {}, None
        self._streams = count(1, 2)
        self.connection.send(PREFACE)
        self._send(SETTINGS, 0, 0, b"")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.connection.close()

    def begin(self, request):
        """Sends the head, and returns its stream."""
        headers = dict(request.headers)
        fields = {":method": request.method, ":scheme": "https", ":authority": headers.pop("host")}
        fields |= {":path": request.target} | ({"content-length": len(request.body)} if request.body else {})
        block = b"".join(b"\0" + _string(name) + _string(value) for name, value in (fields | headers).items())
        stream = next(self._streams)
        self._send(HEADERS, END_HEADERS | (0 if request.body else END_STREAM), stream, block)
        return stream

    def write(self, stream, data, *, last):
        self._send(DATA, END_STREAM if last else 0, stream, data)

    def cancel(self, stream):
        self._send(RST_STREAM, 0, stream, struct.pack("!I", CANCEL))

    def body(self, stream):
        """Waits for the whole answer."""
        while stream not in self.ended:
            assert stream not in self.resets, f"the stream was reset with code {self.resets[stream]}"
            assert self.receive(), "the connection was closed"
        return self.bodies[stream]

    def receive(self):
        """Takes in one frame. False if the peer has closed."""
        if not (head := self.connection.reader.read(9)):
            return False
        kind, flags, stream = struct.unpack("!BBI", head[3:])
        payload = self.connection.reader.read(int.from_bytes(head[:3]))
        if kind == DATA:
            self.bodies[stream] += payload
        if kind in (DATA, HEADERS) and flags & END_STREAM:
            self.ended.add(stream)
        elif kind in (SETTINGS, PING) and not flags & ACK:
            with suppress(OSError):
                self._send(kind, ACK, 0, payload if kind == PING else b"")
        elif kind == RST_STREAM:
            self.resets[stream] = int.from_bytes(payload)
        elif kind == GOAWAY:
            self.goaway = int.from_bytes(payload[4:8])
        return True

    def _send(self, kind, flags, stream, payload):
        self.connection.send(len(payload).to_bytes(3) + struct.pack("!BBI", kind, flags, stream) + payload)
