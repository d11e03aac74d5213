"""A software switch as bf_switchd presents it: tables by name, and one client bound to the program."""

from __future__ import annotations

import contextlib
import functools
import json
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import ClassVar, TypeVar

from distcache.tofino.bfrt.schema import Schema, Table, parse_schema
from distcache.tofino.bfrt.status import RefusedError, invalid
from distcache.tofino.driver import ALL_PIPES, Code, Data, Entry, Failure, Op
from distcache.tofino.soft import errors
from distcache.tofino.soft.bfrt import array_tables, chip_tables, match_tables, port_tables, queue_tables
from distcache.tofino.soft.bfrt.behaviour import Behaviour
from distcache.tofino.soft.bfrt.fixed_schema import fixed_schema
from distcache.tofino.soft.bfrt.impairment_table import Impairments
from distcache.tofino.soft.bfrt.tunnel_tables import TunnelEndpoint, TunnelPeers
from distcache.tofino.soft.switch import Switch

T = TypeVar("T")

_BEHAVIOURS: dict[str, Callable[[Switch, Table], Behaviour]] = {
    "MatchAction_Direct": match_tables.MatchTable,
    "PortMetadata": match_tables.PortMetadata,
    "Register": array_tables.Registers,
    "Counter": array_tables.Counters,
    "Meter": array_tables.Meters,
    "Lpf": array_tables.Filters,
    "RegisterParam": array_tables.RegisterParameter,
    "PortHdlInfo": port_tables.PortsByHandle,
    "PortStrInfo": port_tables.PortsByName,
    "DevConfigure": chip_tables.Configuration,
    "PktgenPortCfg": chip_tables.Recirculation,
    "TmPortCfg": queue_tables.QueueMap,
    "TmCounterQueue": queue_tables.QueueCounters,
    "SoftPortImpairment": Impairments,
    "SoftTunnelEndpoint": TunnelEndpoint,
    "SoftTunnelPeer": TunnelPeers,
    "SoftClock": chip_tables.Clock,
}

_CODES: dict[type[errors.SwitchError], Code] = {
    errors.EntryExistsError: Code.ALREADY_EXISTS,
    errors.EntryNotFoundError: Code.NOT_FOUND,
    errors.TableFullError: Code.RESOURCE_EXHAUSTED,
}


@functools.lru_cache(maxsize=16)
def _schemas(program: bytes, generation: int) -> tuple[bytes, Schema]:
    """Parsed once for all the switches that run a program."""
    fixed = json.dumps(fixed_schema(generation)).encode()
    return fixed, parse_schema(program, fixed)


class Device:
    """The BF Runtime state of one switch: its tables, its subscribed clients and the one that is bound.

    All servers and local drivers of a switch share it, and it lasts until the switch restarts.
    """

    _all: ClassVar[weakref.WeakKeyDictionary[Switch, Device]] = weakref.WeakKeyDictionary()
    _all_lock = threading.Lock()

    @classmethod
    def of(cls, switch: Switch) -> Device:
        """Return the switch's device, which is new after each restart. Raises SwitchDownError if failed."""
        with cls._all_lock:
            device = cls._all.get(switch)
            if device is None or device._generation != switch.generation:
                device = cls._all[switch] = cls(weakref.proxy(switch))
        device.check_up()
        return device

    def __init__(self, switch: Switch) -> None:
        self.switch = switch
        self.program = switch.program.name
        self.program_json = switch.program.schema_json
        self.fixed_json, self.schema = _schemas(self.program_json, switch.chip.generation)
        self.lock = threading.RLock()
        self.clients: dict[int, object] = {}
        """The clients that have subscribed, by id."""
        self.bound: int | None = None
        """The id of the client that is bound to the program."""
        self._generation = switch.generation

        ports = port_tables.Ports(switch, self.schema.tables.named("$PORT"))
        scheduling: dict[queue_tables.Place, Data] = {}
        self._behaviours: dict[int, Behaviour] = {}
        for table in self.schema.tables:
            made: Behaviour
            if table is ports.table:
                made = ports
            elif table.type == "PortStat":
                made = port_tables.PortStatistics(switch, table, ports)
            elif table.type.startswith(("TmPortSched", "TmQueueSched")):
                made = queue_tables.Scheduling(switch, table, scheduling)
            else:
                made = _BEHAVIOURS.get(table.type, Behaviour)(switch, table)
            self._behaviours[table.id] = made

    @property
    def is_up(self) -> bool:
        return not self.switch.failed and self._generation == self.switch.generation

    def check_up(self) -> None:
        if not self.is_up:
            raise errors.SwitchDownError(f"switch {self.switch.name} has failed or restarted")

    def bind(self, client_id: int, wants_digests: bool) -> None:
        with self.lock:
            self.check_up()
            if self.bound is not None:
                raise RefusedError(
                    Code.ALREADY_EXISTS, f"client {self.bound} is already bound to {self.program}"
                )
            self.switch.listen_digests(wants_digests)
            self.bound = client_id

    def stop_digests(self, client_id: int) -> None:
        """Stop the digests if this client is the bound one, and wake the thread that waits for them."""
        with self.lock:
            if self.bound == client_id and self.is_up:
                with contextlib.suppress(errors.SwitchDownError):
                    self.switch.listen_digests(False)

    def release(self, client_id: int) -> None:
        with self.lock:
            self.stop_digests(client_id)
            self.clients.pop(client_id, None)
            if self.bound == client_id:
                self.bound = None

    def behaviour(self, table: Table, pipe: int) -> Behaviour:
        if pipe != ALL_PIPES and not 0 <= pipe < self.switch.pipes:
            raise invalid(f"a switch with {self.switch.pipes} pipes has no pipe {pipe}")
        return self._behaviours[table.id]

    def write(self, op: Op, table: Table, entry: Entry, pipe: int, reset_stats: bool) -> None:
        behaviour = self.behaviour(table, pipe)
        if op is Op.INSERT:
            behaviour.insert(entry, pipe)
        elif op is Op.MODIFY:
            behaviour.modify(entry, pipe, reset_stats)
        elif op is Op.UPSERT:
            behaviour.upsert(entry, pipe)
        elif op is Op.DELETE:
            behaviour.delete(entry.key, pipe)
        else:
            behaviour.set_default(entry, pipe)

    def run_batch(self, step: Callable[[T], object], items: Iterable[T]) -> dict[int, Failure]:
        """Call `step` for every item, and return the failures by position. Raises only SwitchDownError."""
        failures = {}
        with self.lock:
            for position, item in enumerate(items):
                self.check_up()
                try:
                    step(item)
                except RefusedError as error:
                    failures[position] = error.failure
                except errors.SwitchDownError:
                    raise
                except errors.SwitchError as error:
                    failures[position] = Failure(_CODES.get(type(error), Code.INVALID_ARGUMENT), str(error))
        return failures
