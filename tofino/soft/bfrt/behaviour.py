"""The base class of every kind of table that the software switch serves over BF Runtime."""

from __future__ import annotations

from distcache.tofino.bfrt.schema import Table
from distcache.tofino.bfrt.status import RefusedError, invalid, unimplemented
from distcache.tofino.driver import ALL_PIPES, Entry, Key
from distcache.tofino.soft.switch import Switch


class Behaviour:
    """The operations of a table. Each kind overrides those that bf_switchd gives it; the rest are refused.

    Keys and data have already passed the schema's checks. `pipe` is ALL_PIPES or a pipe that the switch has.
    """

    def __init__(self, switch: Switch, table: Table) -> None:
        self.switch = switch
        self.table = table

    def insert(self, entry: Entry, pipe: int) -> None:
        raise self._lacks("INSERT")

    def modify(self, entry: Entry, pipe: int, reset_stats: bool) -> None:
        raise self._lacks("MODIFY")

    def upsert(self, entry: Entry, pipe: int) -> None:
        raise self._lacks("INSERT_OR_MODIFY")

    def delete(self, key: Key, pipe: int) -> None:
        raise self._lacks("DELETE of one entry")

    def clear(self, pipe: int) -> None:
        raise self._lacks("DELETE of every entry")

    def set_default(self, entry: Entry, pipe: int) -> None:
        raise self._lacks("setting a default entry")

    def reset_default(self, pipe: int) -> None:
        raise self._lacks("resetting a default entry")

    def sync(self, operation: str) -> None:
        """Refresh the copy that a read without `from_hw` returns."""
        raise self._lacks(f"the operation {operation}")

    def get(self, key: Key, pipe: int, from_hw: bool) -> Entry:
        raise self._lacks("reading one entry")

    def scan(self, pipe: int, from_hw: bool) -> list[Entry]:
        raise self._lacks("reading every entry")

    def default(self, from_hw: bool) -> Entry | None:
        return None

    def usage(self) -> int:
        raise self._lacks("reading its usage")

    def _lacks(self, what: str) -> RefusedError:
        return unimplemented(f"{self.table.name} does not support {what}")

    def _need_all_pipes(self, pipe: int) -> None:
        if pipe != ALL_PIPES:
            raise invalid(f"{self.table.name} is the same in every pipe, and cannot be written in one alone")

    def _refuse_from_hw(self, from_hw: bool) -> None:
        if from_hw:
            raise self._lacks("reading with from_hw")

    def _key_number(self, key: Key, name: str) -> int:
        """Return a numeric key field, or zero if it was left out."""
        value = key.get(name, 0)
        assert isinstance(value, int)
        return value
