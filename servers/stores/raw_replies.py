"""Collects Redis's replies to a call as they are on the wire, which hiredis cannot give."""

from __future__ import annotations

from distcache.core.protocol import calls, resp_frames

TOO_LONG = (
    b"-ERR the command was run, but its reply has more than %d bytes, which is the limit; "
    b"read less at a time\r\n" % calls.MAX_REPLY_BYTES
)


class RawReplies:
    """The tag of several commands on a connection, whose replies it takes from the stream itself.

    With `ends_in_exec`, the last reply's first line and each of its items count as replies of their own.
    """

    def __init__(self, tag: object, count: int, ends_in_exec: bool = False) -> None:
        self.tag = tag
        self.replies: list[bytes] = []
        self._expected = count
        self._awaits_exec = ends_in_exec
        self._room = calls.MAX_REPLY_BYTES
        self._buffer = bytearray()
        # Where the current reply has been read up to, and how many of its items are to come.
        self._at, self._missing = 0, 1
        self._is_too_long = False

    def feed(self, data: bytes) -> bytes | None:
        """Take the next bytes of the stream. Once all replies have come, return those that follow them."""
        buffer, start = self._buffer, 0
        buffer += data
        while len(self.replies) < self._expected:
            if self._awaits_exec and len(self.replies) == self._expected - 1:
                if (end := buffer.find(b"\n", start)) < 0:
                    break
                line, self._awaits_exec = bytes(buffer[start : end + 1]), False
                self._expected += max(0, int(line[1:])) if line.startswith(b"*") else 0
                self._at, self._missing = end + 1, 0
            self._at, self._missing = resp_frames.skip(buffer, self._at, self._missing)
            if self._missing or self._at > len(buffer):
                break
            if self._is_too_long or self._at - start > self._room:
                self.replies.append(TOO_LONG)
            else:
                self.replies.append(bytes(memoryview(buffer)[start : self._at]))
                self._room -= self._at - start
            start, self._missing, self._is_too_long = self._at, 1, False
        else:
            self._buffer = bytearray()
            return bytes(buffer[start:])
        if self._is_too_long or len(buffer) - start > self._room:
            self._is_too_long, start = True, min(self._at, len(buffer))
        del buffer[:start]
        self._at -= start
        return None
