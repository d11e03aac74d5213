"""Loads the Lua scripts beside this file, and gives users' scripts their prelude."""

from __future__ import annotations

import hashlib
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from distcache.core.protocol import wire
from distcache.core.protocol.command_specs import CommandSpec, Handling, Reply
from distcache.core.protocol.command_table import TABLE
from distcache.core.protocol.wire import Op
from distcache.servers.stores import records

_COMMENT_OR_INDENT = re.compile(rb"^\s*(--.*\n\s*)*", re.MULTILINE)


def _source(*names: str, **constants: bytes) -> bytes:
    """Return these files without their comments, with each `$NAME` replaced by that text, as a string."""
    text = b"".join(Path(__file__).with_name(f"{name}.lua").read_bytes() for name in names)
    for name, value in constants.items():
        text = text.replace(b"$" + name.encode(), b"'%b'" % value.replace(b"\r\n", rb"\r\n"))
    return _COMMENT_OR_INDENT.sub(b"", text)


def _recording(*names: str) -> bytes:
    seconds = b"%d" % wire.WRITE_RECORD_SECONDS
    return _source("repeats", *names, RECORD_SECONDS=seconds, UNCONFIRMED=records.UNCONFIRMED)


def sha1(script: bytes) -> bytes:
    return hashlib.sha1(script, usedforsecurity=False).hexdigest().encode()


# These are loaded with each connection, and run by their digests.
LOADED = {name: _source(name) for name in ("fill", "read", "store_batch", "write_record")}
LOADED |= {name: _recording("apply", name) for name in ("write_once", "write_batch")}
_IDS = {name: sha1(script) for name, script in LOADED.items()}
# These are sent in full. If the first were missing, the transaction behind it would run unguarded.
BEGIN_CALL = _recording("summary", "begin_call")
WATCH = _source("summary", "watch")


def run(name: str, keys: list[bytes], *arguments: Any) -> tuple[Any, ...]:
    """Return the command that runs one of the loaded scripts."""
    return b"EVALSHA", _IDS[name], len(keys), *keys, *arguments


def _in_lua(spec: CommandSpec) -> bytes:
    """Return a row of the table of commands as script_prelude.lua reads it."""
    runs = [*spec.keys, *([spec.patterns] if spec.patterns else [])]
    naming = {Reply.NAMES_KEY: "K", Reply.BY_STREAM: "S"}.get(spec.reply, "")
    described = (
        f"{run.search.value}{int(run.op is not Op.GET)},{run.first},{run.last},{run.step}" for run in runs
    )
    return (naming + "".join(described)).encode()


def _key_specs() -> bytes:
    """Return the commands that a script may call on keys: names between spaces, then `=` and their row."""
    names = defaultdict[bytes, list[bytes]](list)
    for name, spec in TABLE.items():
        if spec.service in (Handling.STORE, Handling.SPLIT, Handling.CALL):
            names[_in_lua(spec)].append(name)
    return b"".join(b" %b =%b" % (b" ".join(group), row) for row, group in names.items())


# The error of a script that lists keys before any write. One that is read-only has no other way to say so.
CANNOT_LIST = b"CROSSSLOT a script in MULTI cannot list the keys of several servers"
# It is one line, so that errors name the right lines of the user's script.
_PRELUDE = _source(
    "script_prelude",
    KEY_SPECS=_key_specs(),
    RESERVED=wire.RESERVED_PREFIX,
    WRITTEN=records.WRITTEN,
    LISTS_KEYS=records.LISTS_KEYS,
    CANNOT_LIST=CANNOT_LIST,
).replace(b"\n", b" ")


def with_prelude(script: bytes) -> bytes:
    """Return a user's script as the store runs it. Its last arguments are a database's prefix and a scope."""
    if script.startswith(b"#!"):
        shebang, line_end, body = script.partition(b"\n")
        return shebang + line_end + _PRELUDE + body if line_end else script
    return _PRELUDE + script
