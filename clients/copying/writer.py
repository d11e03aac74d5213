"""Writes keys whose values are at hand, many at a time and each with its expiry."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from distcache.clients.copying import staging
from distcache.clients.copying.contents import TYPES
from distcache.clients.copying.databases import Command, Target, code_of, first_error, text_of
from distcache.clients.copying.progress import KeyCounts, Outcome
from distcache.clients.copying.survey import STRING, Key


class Value(NamedTuple):
    """What was read of a key."""

    key: Key
    reply: Any
    # By the monotonic clock. A lifetime holds even if the machines' clocks differ, and a date would not.
    expiry: float | None

    def lifetime(self) -> int | None:
        return None if self.expiry is None else round((self.expiry - time.monotonic()) * 1000)


@dataclass
class Writer:
    """Writes to one database, and adds what becomes of each key to `counts`."""

    target: Target
    overwrite: bool
    # Tells this copy's staging keys from those of others that run at the same time.
    label: bytes
    counts: KeyCounts

    async def write(self, values: list[Value]) -> list[Value]:
        """Write strings and dumps. Return the dumps that the target refuses, and that have another way."""
        commands, sent, refused = list[Command](), [], []
        if_absent, replace = ((), (b"REPLACE",)) if self.overwrite else ((b"NX",), ())
        for value, lifetime in self._unexpired(values):
            if value.key.type == STRING:
                options = (b"PX", b"%d" % lifetime) if lifetime else ()
                commands.append((b"SET", value.key.name, value.reply, *options, *if_absent))
            else:
                commands.append((b"RESTORE", value.key.name, b"%d" % (lifetime or 0), value.reply, *replace))
            sent.append(value)
        for value, reply in zip(sent, await self.target.run(commands), strict=True):
            key = value.key
            if reply == b"OK":
                self.counts.copied += 1
            elif reply is None or code_of(reply) == "BUSYKEY":
                self.counts.kept += 1
            elif key.type in TYPES:
                refused.append(value)
            elif key.type == STRING or code_of(reply) == "NOPERM":
                self.counts.add(key.name, Outcome.REFUSED, text_of(reply))
            else:
                reason = f"the target does not take this {key.type.decode(errors='replace')}"
                self.counts.add(key.name, Outcome.OTHER_TYPE, f"{reason} ({text_of(reply)})")
        return refused

    async def write_by_type(self, values: list[Value]) -> None:
        """Write each collection under a staging name and rename it, so that it appears with its expiry."""
        plans, leftovers = [], list[Command]()
        for value, lifetime in self._unexpired(values):
            name = self.target.staging_key(value.key.name, self.label)
            plan = [(b"UNLINK", name), TYPES[value.key.type].writing(name, value.reply)]
            plan += [(b"PEXPIRE", name, b"%d" % lifetime)] if lifetime else []
            plans.append((value, [*plan, staging.renaming(name, value.key.name, self.overwrite)]))
        replies = iter(await self.target.run([command for _, plan in plans for command in plan]))
        for value, plan in plans:
            own = [next(replies) for _ in plan]
            if not (error := first_error(own)) and own[-1]:
                self.counts.copied += 1
                continue
            leftovers.append(plan[0])
            if not error:
                self.counts.kept += 1
            elif (lifetime := value.lifetime()) is not None and lifetime <= 0:
                self.counts.expired += 1
            else:
                self.counts.add(value.key.name, Outcome.REFUSED, text_of(error))
        await self.target.run(leftovers)

    def _unexpired(self, values: list[Value]) -> Iterator[tuple[Value, int | None]]:
        """Yield each value with the milliseconds that it has left, and count those that have none."""
        for value in values:
            if (lifetime := value.lifetime()) is None or lifetime > 0:
                yield value, lifetime
            else:
                self.counts.expired += 1
