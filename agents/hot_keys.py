"""Drives features/hot_keys.p4: the sketch, the Bloom filter, and their reports."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from distcache.agents import tables
from distcache.agents.tables import REGISTER_INDEX
from distcache.tofino.driver import Digest, Driver, Entry, Op, Update

_CONTROL = "Ingress.hot_keys"
_SKETCH = [f"{_CONTROL}.sketch{row}.cells" for row in range(4)]
_BLOOM = [f"{_CONTROL}.bloom{row}.cells" for row in range(3)]
# Row r is indexed by the two bytes of the digest from this offset + 2r.
_SKETCH_OFFSET = 4


def set_threshold(driver: Driver, node: int, reads: int) -> None:
    entry = Entry({"node": node}, {"reads": reads}, f"{_CONTROL}.watch")
    driver.write([Update(Op.UPSERT, f"pipe.{_CONTROL}.thresholds", entry)])


def reports(records: Iterable[Digest]) -> dict[int, list[bytes]]:
    """Return the digests of the keys that these records report, by cache node."""
    found: dict[int, list[bytes]] = {}
    for record in records:
        found.setdefault(record.fields["node"], []).append(tables.digest_from(record.fields))
    return found


def reported(records: Iterable[Digest], node: int) -> list[bytes]:
    return reports(records).get(node, [])


def estimate(driver: Driver, digests: Sequence[bytes]) -> list[int]:
    """Return each key's reads since the sketch was cleared, on all pipes together."""
    return list(map(sum, estimate_by_pipe(driver, digests)))


def estimate_by_pipe(driver: Driver, digests: Sequence[bytes]) -> list[list[int]]:
    rows = []
    for row, name in enumerate(_present(driver, _SKETCH)):
        start = _SKETCH_OFFSET + 2 * row
        keys = [{REGISTER_INDEX: int.from_bytes(digest[start : start + 2], "big")} for digest in digests]
        rows.append(
            [tables.per_pipe(entry.data[f"{name}.f1"]) for entry in driver.read(f"pipe.{name}", keys)]
        )
    return [list(map(min, zip(*cells, strict=True))) for cells in zip(*rows, strict=True)]


def renew(driver: Driver) -> None:
    """Clear the sketch and then the Bloom filter. The other order would report old counts again."""
    for name in _present(driver, _SKETCH + _BLOOM):
        driver.clear(f"pipe.{name}")


def _present(driver: Driver, rows: Sequence[str]) -> list[str]:
    """Return the rows that the program has. It may lack the last of each kind (p4_16/include/sizes.p4)."""
    names = driver.tables()
    return [row for row in rows if f"pipe.{row}" in names]
