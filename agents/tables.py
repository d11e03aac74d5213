"""Table helpers for the modules that drive the P4 controls."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterable, Sequence

from distcache.tofino.driver import BatchError, Code, Driver, Entry, Key, Op, Update, Value

PACKETS = "$COUNTER_SPEC_PKTS"
COUNTER_INDEX = "$COUNTER_INDEX"
REGISTER_INDEX = "$REGISTER_INDEX"


def install(driver: Driver, table: str, wanted: Iterable[Entry]) -> list[Update]:
    """Write the entries that differ. Return the deletions of all others, for the caller to make later."""
    present = {_identity(entry.key): entry for entry in driver.read(table)}
    updates = []
    for entry in wanted:
        old = present.pop(_identity(entry.key), None)
        if old is None:
            updates.append(Update(Op.INSERT, table, entry))
        elif old.action != entry.action or not agrees(old, entry):
            updates.append(Update(Op.MODIFY, table, entry))
    # The agent of another virtual switch on this chip may have inserted an entry meanwhile.
    inserted = write(driver, updates, tolerated=Code.ALREADY_EXISTS)
    if inserted:
        driver.write([Update(Op.MODIFY, table, updates[position].entry) for position in inserted])
    return [Update(Op.DELETE, table, Entry(entry.key)) for entry in present.values()]


def write(driver: Driver, updates: Sequence[Update], tolerated: Code) -> list[int]:
    """Write the updates, and return the positions of those that failed with the tolerated code."""
    try:
        driver.write(updates)
    except BatchError as error:
        if any(failure.code != tolerated for failure in error.failures.values()):
            raise
        return list(error.failures)
    return []


def agrees(present: Entry, wanted: Entry) -> bool:
    """Return whether the present entry has every data field of the wanted one, with the same value."""
    return all(present.data.get(name) == value for name, value in wanted.data.items())


def _identity(key: Key) -> frozenset[object]:
    return frozenset(key.items())


def number(value: object) -> int:
    assert isinstance(value, int), value
    return value


def per_pipe(value: Value) -> list[int]:
    assert isinstance(value, list | tuple), value
    return list(value)


def read_counters(driver: Driver, table: str, indexes: Iterable[int]) -> list[int]:
    return [
        number(entry.data[PACKETS]) for entry in driver.read(table, [{COUNTER_INDEX: i} for i in indexes])
    ]


def digest_fields(digest: bytes) -> dict[str, int]:
    return {f"digest{word}": int.from_bytes(digest[4 * word : 4 * word + 4], "big") for word in range(4)}


def digest_from(fields: Key) -> bytes:
    return b"".join(number(fields[f"digest{word}"]).to_bytes(4, "big") for word in range(4))


def ipv4(text: str) -> int:
    return int(ipaddress.IPv4Address(text))


def mac(text: str) -> int:
    return int(text.replace(":", ""), 16)
