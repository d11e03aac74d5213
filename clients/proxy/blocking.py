"""Serves a blocking command that has a timeout, by polling, since a store's one connection must not wait."""

from __future__ import annotations

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Sequence

from distcache.clients.calls import commands
from distcache.clients.calls.caller import Caller
from distcache.clients.calls.commands import StoredCommand
from distcache.clients.calls.execution import Execution
from distcache.clients.proxy import resp
from distcache.core.protocol import resp_frames
from distcache.core.protocol.calls import Flag
from distcache.core.protocol.command_specs import CommandSpec, Reply, option

# The pause between two polls doubles from the first of these to the second, in seconds.
FIRST_PAUSE = 0.005
LONGEST_PAUSE = 0.1


def timeout_of(words: Sequence[bytes], spec: CommandSpec) -> float | None:
    """Return the seconds for which a command waits, or None if it does not or a store would reject it."""
    name = words[0].lower()
    if not spec.blocks:
        return None
    text, unit = words[1] if name.endswith(b"mpop") else words[-1], 1.0
    if spec.reply is Reply.BY_STREAM:
        options = [
            *words[4 if option(words[1]) == b"group" else 1 : min(spec.key_positions(words), default=0)]
        ]
        names = [*map(option, options[:-1])]
        text, unit = options[names.index(b"block") + 1] if b"block" in names else b"", 0.001
    try:
        seconds = float(text) * unit
    except ValueError:
        return None
    return None if seconds < 0 or math.isnan(seconds) else seconds or math.inf


async def poll(
    caller: Caller, command: StoredCommand, flags: Flag, seconds: float, is_wanted: Callable[[], bool]
) -> AsyncIterator[bytes]:
    """Yield the command's first reply that is not null, or null once the time is up or the client has gone.

    An empty chunk follows each poll.
    """
    deadline, pause = caller.now() + seconds, FIRST_PAUSE
    command, has_data = await _with_present_ids(caller, command), True
    while True:
        if has_data:
            await (execution := Execution(caller, [command], flags)).run(checks_first=False)
            if (first := await anext(reply := execution.reply(0))) not in resp.NULLS:
                yield first
                async for chunk in reply:
                    yield chunk
                return
        if caller.now() >= deadline:
            break
        yield b""
        await asyncio.sleep(min(pause, deadline - caller.now()))
        pause = min(2 * pause, LONGEST_PAUSE)
        # A pop counts as a write even if it finds nothing, so a read asks first.
        sources = command.keys if command.spec.reply is not Reply.OTHER else command.keys[:1]
        has_data = not command.spec.writes or bool(await _ask(caller, [b"exists", *sources]))
        if not is_wanted():
            break
    yield resp.null_array(3 if Flag.RESP3 in flags else 2)


async def _with_present_ids(caller: Caller, command: StoredCommand) -> StoredCommand:
    """Return an XREAD in which each `$` has become its stream's last ID, so that later entries are found."""
    words, count = [*command.words], len(command.keys)
    for place, key in enumerate(command.keys, len(words) - count) if words[0].lower() == b"xread" else ():
        if words[place] == b"$":
            last = await _ask(caller, [b"xrevrange", key, b"+", b"-", b"count", b"1"])
            words[place] = last[0][0] if isinstance(last, list) and last else b"0-0"
    return command._replace(words=words)


async def _ask(caller: Caller, words: Sequence[bytes]) -> object:
    """Return the parsed reply to a command whose keys have their stored names."""
    await (execution := Execution(caller, [commands.prepare(words)])).run(checks_first=False)
    return resp_frames.parse((await execution.replies())[0])
