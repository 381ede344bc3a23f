"""A fake switch, whose OpenFlow messages are written by hand, and traffic for real ones."""

import socket
import struct
from contextlib import suppress

from geminet.switches.wire.messages import Kind


def message(kind, body=b"", xid=0, version=4):
    return struct.pack("!BBHI", version, kind, 8 + len(body), xid) + body


class Peer:
    """The switch's end of a connection to the daemon."""

    def __init__(self, stream):
        self.send = stream.sendall
        self._stream = stream

    def receive(self):
        _, kind, length, xid = struct.unpack("!BBHI", self._stream.recv(8, socket.MSG_WAITALL))
        return kind, xid, self._stream.recv(length - 8, socket.MSG_WAITALL) if length > 8 else b""

    def answer(self, expected, kind, body):
        """Answer one request and its barrier."""
        asked, xid, _ = self.receive()
        assert (asked, self.receive()[:2]) == (expected, (Kind.BARRIER_REQUEST, xid + 1))
        self.send(message(kind, body, xid) + message(Kind.BARRIER_REPLY, xid=xid + 1))

    def introduce(self, dpid):
        self.send(message(Kind.HELLO))
        assert self.receive()[0] == Kind.HELLO
        self.answer(Kind.FEATURES_REQUEST, Kind.FEATURES_REPLY, struct.pack("!Q16x", dpid))
        return self

    def assert_echoed(self):
        """Check that an echo request is answered, and that nothing else was sent."""
        self.send(message(Kind.ECHO_REQUEST, b"anyone there?", xid=9))
        while (reply := self.receive())[0] == Kind.ECHO_REQUEST:
            self.send(message(Kind.ECHO_REPLY))
        assert reply == (Kind.ECHO_REPLY, 9, b"anyone there?")

    def read_until_closed(self):
        received = b""
        with suppress(ConnectionResetError):
            while piece := self._stream.recv(4096):
                received += piece
        return received


# A script for a lab's host: one packet to each of 1,000 ports of the address that it is given.
UDP_FLOWS = """
import socket, sys, time
out = socket.socket(socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET, socket.SOCK_DGRAM)
for port in range(20000, 21000):
    out.sendto(bytes(1000), (sys.argv[1], port))
    time.sleep(0.002)
"""
