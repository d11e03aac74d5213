"""Parses commands and encodes replies in Redis's protocol (RESP), as a server does.

The parser of hiredis is made for replies: it takes no inline command, and would buffer a word of any length.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from distcache.clients.calls.execution import CrossSlotError, RejectedError
from distcache.core.errors import DistCacheError, StoreError
from distcache.core.protocol import wire

OK, NULL = b"+OK\r\n", b"$-1\r\n"
NULLS = (NULL, b"*-1\r\n", b"_\r\n")
MAX_LINE = 64 << 10
MAX_WORDS = 1 << 16
MAX_COMMAND_BYTES = 16 << 20
# What Python needs to keep a word, besides its data.
_WORD_OVERHEAD = 48
# As in Redis. A longer word is not skipped, but ends the connection.
_MAX_SKIPPED = 512 << 20
_MAX_MULTIBULK = 2**31 - 1
_NUMBER = re.compile(rb"0|-?[1-9][0-9]{0,18}")
_INLINE_WORD = re.compile(rb"""\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s"']+))(?=\s|$)""")
_ESCAPE = re.compile(rb"\\(x[0-9a-fA-F]{2}|.)")
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"a": b"\a", b"b": b"\b"}
# The parser splits this much into lines at a time.
_SPLIT_BYTES = 8 << 10
_LINES_OF_COMMAND = {b"*%d" % words: 1 + 2 * words for words in range(1, 10)}
_WORD_HEADERS = {length: b"$%d" % length for length in range(2049)}

# A command's words, or the error that answers one which is too large.
Parsed = list[bytes] | bytes


class ProtocolError(Exception):
    """The stream cannot be read any further."""


def error(text: str, code: str = "ERR") -> bytes:
    return f"-{code} {' '.join(text.splitlines())}\r\n".encode()


def error_reply(problem: DistCacheError) -> bytes:
    """Return the reply for a failed request. A refusal by Redis itself keeps its code, such as OOM."""
    if isinstance(problem, RejectedError):
        return problem.reply
    if isinstance(problem, CrossSlotError):
        return error(str(problem), "CROSSSLOT")
    if isinstance(problem, StoreError) and (refusal := problem.refusal) and refusal.code:
        return error(refusal.message, refusal.code)
    return error(str(problem))


def unknown_command(words: Sequence[bytes]) -> bytes:
    arguments = "".join(f"{quoted(word[:32])} " for word in words[1:5])
    return error(f"unknown command {quoted(words[0])}, with args beginning with: {arguments}")


def null_array(protocol: int) -> bytes:
    return b"*-1\r\n" if protocol == 2 else b"_\r\n"


def in_resp3(reply: bytes) -> bytes:
    """Return a reply of the proxy's own, or that to a command on one string, in RESP3."""
    return b"_\r\n" if reply == NULL else reply


def bulk(value: bytes) -> bytes:
    return b"$%d\r\n%b\r\n" % (len(value), value)


def number(value: int) -> bytes:
    return b":%d\r\n" % value


def array(items: list[bytes]) -> bytes:
    return b"*%d\r\n%b" % (len(items), b"".join(items))


def mapping(items: dict[bytes, bytes], protocol: int) -> bytes:
    """Encode a map, which in RESP2 is a flat array. The values are encoded already."""
    pairs = [part for name, value in items.items() for part in (bulk(name), value)]
    return array(pairs) if protocol == 2 else b"%%%d\r\n%b" % (len(items), b"".join(pairs))


def quoted(word: bytes) -> str:
    """Quote and escape a word for an error's text, which a client may print."""
    return f"'{repr(word[:128])[2:-1]}'"


def size_of(command: Sequence[bytes] | bytes) -> int:
    """Return the bytes of memory that a command takes."""
    words = [command] if isinstance(command, bytes) else command
    return sum(map(len, words)) + overhead(len(words))


def overhead(words: int) -> int:
    """Return the bytes of memory that so many words take, besides their data."""
    return _WORD_OVERHEAD * words


def only_gets(data: bytes) -> list[bytes] | None:
    """Return the keys if the data is nothing but complete GETs. Most is, and this beats parsing by far."""
    if data[8:11] in (b"GET", b"get") and len(lines := data.split(b"\r\n")) > 5:
        keys, form = lines[4::5], b"*2\r\n$3\r\n" + data[8:11] + b"\r\n$%d\r\n%b\r\n"
        if b"".join([form % (len(key), key) for key in keys]) == data:
            return keys
    return None


def columns(data: bytes) -> list[list[bytes]] | None:
    """Return the first words, the second words and so on, if the data is complete commands of one length.

    It is several times as quick as parsing. It gives up on a long word, and on one that has a line end.
    """
    lines = data.split(b"\r\n")
    if lines.pop() or not lines or (stride := _LINES_OF_COMMAND.get(lines[0])) is None:
        return None
    count, rest = divmod(len(lines), stride)
    if rest or lines[::stride].count(lines[0]) != count:
        return None
    del lines[::stride]
    words = lines[1::2]
    if [*map(_WORD_HEADERS.get, map(len, words))] != lines[::2]:
        return None
    return [words[place :: stride // 2] for place in range(stride // 2)]


class Parser:
    """An incremental parser of commands. It skips one that is too large, without buffering it."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._at = 0
        # The command that is arriving: its words, how many are to come, their bytes, and its error if any.
        self._words: list[bytes] = []
        self._missing = 0
        self._size = 0
        self._refusal = b""
        # The bytes still to be taken of the word that is arriving, with its line end.
        self._length = 0
        self._broken: ProtocolError | None = None
        # The lines that follow `_at` from `_line_at` on, and whether splitting may pay for what has been fed.
        self._lines: list[bytes] = []
        self._line_at = 0
        self._splits = True

    @property
    def waiting(self) -> int:
        """The bytes that it holds of commands that have not been taken."""
        words = self._size + overhead(len(self._words) + len(self._lines))
        return len(self._buffer) - self._at + words + bool(self._missing or self._broken)

    @property
    def expected(self) -> int:
        """The further bytes that it will have to hold for the word that is arriving."""
        return 0 if self._refusal else max(0, self._length - (len(self._buffer) - self._at))

    def feed(self, data: bytes) -> None:
        del self._buffer[: self._at]
        self._buffer += data
        self._at, self._lines, self._splits = 0, [], True

    def take(self) -> Parsed | None:
        """Return the next command, or None until it is complete. A ProtocolError is raised ever after."""
        if self._broken is None:
            try:
                command = self._plain_command() or self._command()
                if self._at == len(self._buffer):
                    # An idle connection keeps no buffer.
                    self.feed(b"")
                return command
            except ProtocolError as problem:
                self._broken = problem
        raise self._broken

    def _plain_command(self) -> list[bytes] | None:
        """Take the next command if it is complete, and its words are short and have no line end."""
        if self._lines and (words := self._words_in_lines()):
            return words
        if self._splits and not self._missing and self._at < len(self._buffer):
            self._lines = bytes(self._buffer[self._at : self._at + _SPLIT_BYTES]).split(b"\r\n")
            self._line_at = 0
            if words := self._words_in_lines():
                return words
        self._lines, self._splits = [], False
        return None

    def _words_in_lines(self) -> list[bytes] | None:
        lines, start = self._lines, self._line_at
        count = _LINES_OF_COMMAND.get(lines[start])
        # The last of the lines has no end.
        if count is None or start + count >= len(lines):
            return None
        own = lines[start : start + count]
        words = own[2::2]
        if [*map(_WORD_HEADERS.get, map(len, words))] != own[1::2]:
            return None
        self._line_at += count
        self._at += len(b"..".join(own)) + 2
        return words

    def _command(self) -> Parsed | None:
        while not self._missing:
            if (line := self._line()) is None:
                return None
            if line.startswith(b"*"):
                self._missing = max(0, _number(line, "multibulk", _MAX_MULTIBULK))
                if self._missing > MAX_WORDS:
                    self.refuse(f"the command has {self._missing} words and the limit is {MAX_WORDS}")
            elif words := _inline(line):
                return words
        while self._missing:
            if not (self._length or self._word_header()) or not self._word():
                return None
            self._missing -= 1
        command = self._refusal or self._words
        self._words, self._size, self._refusal = [], 0, b""
        return command

    def _line(self) -> bytes | None:
        end = self._buffer.find(b"\n", self._at, self._at + MAX_LINE)
        if end < 0:
            if len(self._buffer) - self._at >= MAX_LINE:
                raise ProtocolError(f"a line has more than {MAX_LINE} bytes")
            return None
        line, self._at = bytes(self._buffer[self._at : end]), end + 1
        return line.removesuffix(b"\r")

    def _word_header(self) -> bool:
        if (line := self._line()) is None:
            return False
        if not line.startswith(b"$"):
            raise ProtocolError(f"expected '$', got {quoted(line[:1])}")
        if (length := _number(line, "bulk", _MAX_SKIPPED)) < 0:
            raise ProtocolError("invalid bulk length")
        if length > wire.MAX_VALUE:
            self.refuse(f"a value has {length} bytes and the limit is {wire.MAX_VALUE}; split the value")
        elif self._size + length > MAX_COMMAND_BYTES:
            self.refuse(f"the command has more than {MAX_COMMAND_BYTES} bytes, which is the limit")
        self._length = length + 2
        return True

    def _word(self) -> bool:
        here = min(self._length, len(self._buffer) - self._at)
        if not self._refusal:
            if here < self._length:
                return False
            self._words.append(bytes(self._buffer[self._at : self._at + here - 2]))
            self._size += here
        self._at += here
        self._length -= here
        return not self._length

    def refuse(self, reason: str) -> None:
        """Skip the rest of the command that is arriving, if one is, and give this error in its place."""
        if self._missing:
            self._words, self._size, self._refusal = [], 0, self._refusal or error(reason)


def _number(line: bytes, what: str, most: int) -> int:
    if not _NUMBER.fullmatch(line, 1) or not -(2**63) <= int(line[1:]) <= most:
        raise ProtocolError(f"invalid {what} length")
    return int(line[1:])


def _inline(line: bytes) -> list[bytes]:
    words, at, line = [], 0, line.rstrip()
    while at < len(line):
        if (match := _INLINE_WORD.match(line, at)) is None:
            raise ProtocolError("unbalanced quotes in request")
        escaped, literal, plain = match.groups()
        words.append(plain or literal or _ESCAPE.sub(_unescape, escaped or b""))
        at = match.end()
    return words


def _unescape(match: re.Match[bytes]) -> bytes:
    code = match[1]
    return bytes([int(code[1:], 16)]) if len(code) == 3 else _ESCAPED.get(code, code)
