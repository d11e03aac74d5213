"""A client's request, and the validation of what a user gives for one."""

from __future__ import annotations

from typing import NamedTuple

from distcache.core.errors import InvalidRequestError
from distcache.core.protocol import commands, fragments, wire
from distcache.core.protocol.wire import Op


class Request(NamedTuple):
    """One operation on one key. The class methods validate what a user has given."""

    op: Op
    key: bytes
    value: bytes = b""

    @classmethod
    def checked(cls, op: Op, key: object, value: object = b"") -> Request:
        request = cls(op, as_bytes("key", key), as_bytes("value", value))
        if reason := wire.validation_error(request.key, request.value):
            raise InvalidRequestError(reason)
        return request

    @classmethod
    def command(cls, key: object, words: list[bytes]) -> Request:
        """Return the request for a Redis command, whose result is in RESP2.

        `words` are the command's name and its arguments after the key.
        """
        if (op := commands.op_of(words)) is None:
            name = words[0][:64].decode(errors="replace")
            raise InvalidRequestError(f"{name!r} is not one of the commands on a single string")
        packed = commands.pack(words)
        request = cls.checked(op, key, max(words, key=len))._replace(value=packed)
        if len(words) > commands.MAX_WORDS or len(packed) > fragments.MAX_LENGTH:
            raise InvalidRequestError(
                f"a command has at most {commands.MAX_WORDS} words, of {fragments.MAX_LENGTH} bytes in all"
            )
        return request


def as_bytes(what: str, given: object) -> bytes:
    """Convert a user's argument to bytes. `what` names it in the error."""
    if type(given) is bytes:
        return given
    if isinstance(given, bytes | bytearray | memoryview):
        return bytes(given)
    if not isinstance(given, str):
        raise InvalidRequestError(f"the {what} is of type {type(given).__name__}; pass str or bytes")
    try:
        return given.encode()
    except UnicodeEncodeError:
        raise InvalidRequestError(f"the {what} cannot be written as UTF-8; pass bytes") from None
