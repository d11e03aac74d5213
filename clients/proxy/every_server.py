"""The proxy's commands that concern every server: those on the keyspace, and those for `--admin`."""

from __future__ import annotations

import re
from collections.abc import Sequence

from distcache.clients.calls import commands, execution, keyspace
from distcache.clients.calls.caller import Caller
from distcache.clients.calls.commands import StoredCommand
from distcache.clients.calls.keyspace import Selection
from distcache.clients.proxy import resp
from distcache.clients.requests import Request
from distcache.core.errors import CommandError
from distcache.core.protocol import resp_frames
from distcache.core.protocol.calls import Flag
from distcache.core.protocol.command_specs import option
from distcache.core.protocol.wire import Op

_DEFAULT_COUNT = 10
_CURSOR = re.compile(rb"[0-9]{1,20}")
# The sections of INFO whose whole numbers add up over the stores.
_SUMMED = ("clients", "memory", "stats")
# These flags are set if any store's is, so that a client can wait for a BGSAVE to end on all.
_BUSY_FLAGS = ("_in_progress", "_scheduled")
_REPLIES_DIFFER = (
    "the script lists keys, so it was run on each server, and their replies differ; "
    "have it return a number or an array"
)

InfoSections = dict[str, dict[str, object]]


async def keyspace_command(caller: Caller, words: Sequence[bytes], database: int) -> bytes:
    """Return the reply, in RESP2, to a command of `Handling.KEYSPACE`."""
    name, arguments = words[0].lower(), words[1:]
    if name == b"scan":
        cursor, keys = await keyspace.scan(caller, *_scan_arguments(arguments, database))
        return resp.array([resp.bulk(b"%d" % cursor), resp.array([*map(resp.bulk, keys)])])
    if name == b"keys":
        return resp.array([*map(resp.bulk, await keyspace.keys(caller, Selection(database, arguments[0])))])
    if name == b"dbsize":
        return resp.number(await keyspace.size(caller, Selection(database)))
    if name == b"randomkey":
        key = await keyspace.random_key(caller, Selection(database))
        return resp.NULL if key is None else resp.bulk(key)
    if [*map(option, arguments)] not in ([], [b"sync"], [b"async"]):
        raise CommandError("syntax error")
    await keyspace.flush(caller, Selection(database if name == b"flushdb" else None))
    return resp.OK


def _scan_arguments(arguments: Sequence[bytes], database: int) -> tuple[Selection, int, int]:
    if not _CURSOR.fullmatch(arguments[0]) or int(arguments[0]) >= 2**64:
        raise CommandError("invalid cursor")
    given = dict(zip(map(option, arguments[1::2]), arguments[2::2], strict=False))
    count = commands.integer(given[b"count"]) if b"count" in given else _DEFAULT_COUNT
    if count < 1 or not len(arguments) % 2 or given.keys() - {b"count", b"match", b"type"}:
        raise CommandError("syntax error")
    return Selection(database, given.get(b"match", b"*"), given.get(b"type")), int(arguments[0]), count


async def admin_command(caller: Caller, words: Sequence[bytes], flags: Flag) -> bytes:
    """Run a command on every store. Return the first error, or else the first store's reply."""
    replies = await keyspace.on_each_server(caller, words, flags)
    return next((reply for reply in replies if reply.startswith(b"-")), replies[0])


async def kill(caller: Caller, kind: bytes) -> bytes:
    """Do SCRIPT KILL or FUNCTION KILL on every store. Return the reply of one that was busy, if any."""
    results = await caller.request(
        [Request(Op.INTERRUPT, server.key, kind) for server in await caller.servers()]
    )
    replies = [reply or b"" for reply in results]
    return next((reply for reply in replies if not reply.startswith(b"-NOTBUSY ")), replies[0])


async def listing_script(caller: Caller, script: StoredCommand, flags: Flag) -> bytes:
    """Run a script that lists keys on every server. Numbers are added up, and arrays are joined."""
    replies = await keyspace.on_each_server(caller, script.words, flags | Flag.EACH_SERVER)
    if errors := [reply for reply in replies if reply.startswith(b"-")]:
        return script.for_client(errors[0])
    replies = [reply for reply in replies if reply not in resp.NULLS] or replies
    if all(reply.startswith(b"*") for reply in replies):
        return resp.array([item for reply in replies for item in resp_frames.items(reply)[1]])
    if len(set(replies)) > 1 and not all(reply.startswith(b":") for reply in replies):
        return resp.error(_REPLIES_DIFFER)
    return execution.merged(replies)


async def info_of_stores(caller: Caller, words: Sequence[bytes]) -> InfoSections:
    """Return the first store's INFO, with the sums of all stores' counters and without its key counts."""
    sections: InfoSections = {}
    for reply in await keyspace.on_each_server(caller, words, Flag.NONE):
        if not isinstance(text := resp_frames.parse(reply), bytes):
            raise execution.RejectedError(reply)
        name = ""
        for line in filter(None, text.decode(errors="replace").splitlines()):
            field, _, value = line.partition(":")
            if line.startswith("# "):
                sections.setdefault(name := line[2:].lower(), {})
            elif (
                name in _SUMMED and value.isdigit() and isinstance(sum_ := sections[name].get(field, 0), int)
            ):
                sections[name][field] = sum_ + int(value)
            elif field.endswith(_BUSY_FLAGS) and value == "1":
                sections[name][field] = value
            elif name != "keyspace":
                sections[name].setdefault(field, value)
    return sections
