"""What a shim accepts in a call, and what it lets a client see of a scan. No I/O."""

from __future__ import annotations

from collections.abc import Callable, Set

from distcache.core.protocol import calls, resp_frames, wire
from distcache.core.protocol.calls import Call, Flag, Verdict, Words
from distcache.core.protocol.command_specs import Handling, option
from distcache.core.protocol.command_table import is_script, spec_of
from distcache.core.protocol.keys import hash_tag
from distcache.servers.stores.base import Scope

_ON_KEYS = (Handling.STORE, Handling.SPLIT, Handling.CALL)
# The proxy answers these itself, unless it runs with --admin.
_ALSO_ADMIN = (b"config", b"info", b"command")
NO_ADMIN = "its shim passes no administrative command on; set `admin_commands: true` in the topology"
FOREIGN_PATTERN = (
    b"-CROSSSLOT SORT's BY and GET would read keys of other servers; "
    b"give the pattern the sorted key's {tag} before its *, in a topology with `hash_tags: true`\r\n"
)


def name_of(call: Call) -> str:
    """Return what to call it in an error."""
    if Flag.TRANSACTION in call.flags or not call.commands:
        return "MULTI"
    return call.commands[0][0][:64].decode(errors="replace").upper()


def is_admin(words: Words) -> bool:
    spec = spec_of(words)
    return (spec is not None and spec.service is Handling.ADMIN) or words[0].lower() in _ALSO_ADMIN


def validation_error(call: Call, op: int) -> str | None:
    """Return why no shim accepts this call, or None."""
    if op != call.op:
        return f"operation {op} cannot carry these commands"
    if Flag.EACH_SERVER in call.flags and not (call.is_one_command and is_script(call.commands[0])):
        return "only a script, by itself, can be run on each server"
    for words in call.commands:
        if not _is_on_keys(words) and not (call.is_one_command and _may_stand_alone(words)):
            return f"a call cannot carry the command {words[0][:64]!r} in this form; is the shim up to date?"
    read, written = call.read_and_written()
    return next(filter(None, (wire.validation_error(key, b"") for key in (*read, *written))), None)


def _is_on_keys(words: Words) -> bool:
    """Return whether the command stays among the keys that it names, in the store's one database."""
    if (spec := spec_of(words)) is None or spec.service not in _ON_KEYS:
        return False
    if spec.is_script:
        return (
            len(words) > 3 and words[-1].isdigit() and len(words[-1]) < 3 and int(words[-1]) < wire.DATABASES
        )
    return words[0].lower() != b"copy" or b"db" not in map(option, words[3:])


def _may_stand_alone(words: Words) -> bool:
    if words[0].lower() == b"script":
        return len(words) == 3 and words[1].lower() == b"load"
    return is_admin(words) or (words[0].lower() in (b"scan", b"watch") and len(words) > 1)


def has_foreign_pattern(call: Call, scope: Scope) -> bool:
    """Return whether a SORT would read keys that may lie on another server."""
    for key, pattern in call.patterns() if scope is not Scope.ALL else ():
        tag = hash_tag(pattern.partition(b"*")[0])
        if scope is not Scope.TAGS or not tag or tag != hash_tag(key):
            return True
    return False


def visible_page(
    call: Call, reply: bytes, served: Set[int], bucket_of: Callable[[bytes], int | None]
) -> bytes:
    """Return the reply to a SCAN as a cursor and then keys, or their number.

    It leaves out the shim's records, and the copies of keys that a migration has yet to hand over or delete.
    """
    verdict, replies = calls.unpack_reply(reply)
    if verdict is not Verdict.DONE or replies[0].startswith(b"-"):
        return calls.pack_reply(Verdict.REJECTED, replies)
    cursor, listed = resp_frames.parse(replies[0])
    keys = [key for key in listed if bucket_of(key) in served and not wire.validation_error(key, b"")]
    if Flag.FIRST_DATABASE in call.flags:
        keys = [key for key in keys if not key.startswith(wire.RESERVED_PREFIX)]
    return calls.pack_reply(verdict, [cursor, *([b"%d" % len(keys)] if Flag.COUNT in call.flags else keys)])
