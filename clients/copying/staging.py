"""Copies one collection in pieces. It is built under another name, and renamed once it is whole."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from distcache.clients.copying import contents, streams
from distcache.clients.copying.contents import MISSING, PERSISTENT, read
from distcache.clients.copying.databases import (
    Command,
    OptionalCommand,
    Source,
    Target,
    first_error,
    size_of,
    text_of,
)
from distcache.clients.copying.progress import LeftOutError, Outcome

# What is sent to the target at once, and the most that one command may have so that it fits a call.
WRITE_BYTES = 1 << 20
MAX_COMMAND_BYTES = 16 << 20
# What an interrupted copy leaves behind expires, unless a later run replaces it first.
_STAGING_MILLISECONDS = b"3600000"


async def copy_in_pieces(
    source: Source, target: Target, key: bytes, type_name: bytes, label: bytes, overwrite: bool
) -> Outcome:
    """Return what became of the key, or raise `LeftOutError`."""
    name, measuring = target.staging_key(key, label), contents.TYPES[type_name].length

    async def lifetime_if_whole() -> int:
        length = await read(source, measuring, key)
        if (lifetime := await read(source, b"PTTL", key)) in (MISSING, 0):
            raise LeftOutError(Outcome.EXPIRED)
        if await _write(target, (measuring, name)) != length:
            raise LeftOutError(
                Outcome.UNREADABLE, "it changed, or the target evicted it, while it was copied"
            )
        return int(lifetime)

    pieces = read_in_pieces(source, key, type_name, name)
    return await write_in_pieces(target, key, name, pieces, lifetime_if_whole, overwrite)


def read_in_pieces(source: Source, key: bytes, type_name: bytes, name: bytes) -> AsyncIterator[Command]:
    """Yield the commands that write a collection under `name`."""
    if type_name == b"stream":
        return streams.rebuilt(source, key, name)
    return contents.in_pieces(source, key, type_name, name)


async def write_in_pieces(
    target: Target,
    key: bytes,
    name: bytes,
    pieces: AsyncIterator[Command],
    lifetime_if_whole: Callable[[], Awaitable[int]],
    overwrite: bool,
) -> Outcome:
    """Run the commands that build the key under `name`, and rename it. Raise `LeftOutError` if that fails.

    `lifetime_if_whole` is called after the last piece. It answers as `PTTL` does, or raises that error too.
    """
    if not overwrite and await _write(target, (b"EXISTS", key)):
        return Outcome.KEPT
    await _write(target, (b"UNLINK", name))
    try:
        await _stage(target, name, pieces)
        lifetime = await lifetime_if_whole()
        expiry = (b"PERSIST", name) if lifetime == PERSISTENT else (b"PEXPIRE", name, b"%d" % lifetime)
        if not await _write(target, expiry, renaming(name, key, overwrite)):
            raise LeftOutError(Outcome.KEPT)
    except LeftOutError:
        await target.run([(b"UNLINK", name)])
        raise
    return Outcome.COPIED


def renaming(name: bytes, key: bytes, overwrite: bool) -> Command:
    """Return the command that publishes a staged key. Its reply is 0 if the target keeps its own."""
    return b"RENAME" if overwrite else b"RENAMENX", name, key


def too_large(size: int) -> str:
    return f"{size} bytes of it have to be written at once, and the limit is {MAX_COMMAND_BYTES}"


async def _stage(target: Target, name: bytes, pieces: AsyncIterator[Command]) -> None:
    waiting, waiting_bytes = list[Command](), 0
    renewal = (b"PEXPIRE", name, _STAGING_MILLISECONDS)
    async for command in pieces:
        if (size := size_of(command)) > MAX_COMMAND_BYTES:
            raise LeftOutError(Outcome.REFUSED, too_large(size))
        if waiting and (isinstance(command, OptionalCommand) or waiting_bytes + size > WRITE_BYTES):
            await _write(target, *waiting, renewal)
            waiting, waiting_bytes = [], 0
        if isinstance(command, OptionalCommand):
            # It goes alone, since a store rejects a whole call for one command that it does not know.
            await target.run([tuple(command)])
        else:
            waiting.append(command)
            waiting_bytes += size
    await _write(target, *waiting, renewal)


async def _write(target: Target, *commands: Command) -> Any:
    """Return the last reply, or raise `LeftOutError` if any command is refused."""
    replies = await target.run(commands)
    if error := first_error(replies):
        expires_fields = any(command[0] in (b"HPEXPIRE", b"HPEXPIREAT") for command in commands)
        if expires_fields and await _lacks_field_expiry(target):
            raise LeftOutError(Outcome.REFUSED, "its fields expire, which needs Redis 7.4 or Valkey 9")
        raise LeftOutError(Outcome.REFUSED, text_of(error))
    return replies[-1]


async def _lacks_field_expiry(target: Target) -> bool:
    return first_error(await target.run([(b"HPTTL", b"any", b"FIELDS", b"1", b"any")])) is not None
