"""Says in plain sentences what one pass through a switch did, and why, from the steps of its P4.

The tables, registers and actions that it names are those of p4_16/features/.
"""

from __future__ import annotations

import ipaddress
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from distcache.agents.loads import LOAD_UNKNOWN
from distcache.core.protocol import wire
from distcache.lab.recording.trace import packet_in
from distcache.p4_16.constants import name_of
from distcache.tofino.soft.events import Event, Step

PREFIX = "pipe.Ingress."


@dataclass(frozen=True)
class Names:
    """The names of spines and storage leaves by their node numbers, and of hosts by their addresses."""

    spines: Mapping[int, str]
    leaves: Mapping[int, str]
    hosts: Mapping[str, str]

    def spine(self, node: int) -> str:
        return self.spines.get(node, f"spine number {node}")

    def leaf(self, node: int) -> str:
        return self.leaves.get(node, f"leaf number {node}")

    def host(self, address: int | bytes) -> str:
        text = str(ipaddress.IPv4Address(address))
        return self.hosts.get(text, text)


class Notes:
    """Reads the steps of one pass through ingress."""

    def __init__(self, event: Event, names: Names) -> None:
        self._event = event
        self._names = names
        self._steps = {step.name.removeprefix(PREFIX): step for step in event.steps}
        rule = self._steps["admission.rules"]
        self.task = "READ" if _action(rule) == "read_at_leaf" else name_of("TASK", rule.data.get("task", 0))

    @property
    def node(self) -> int | None:
        """The number of the cache node that the switch acted as, unless it acted as a client leaf."""
        keys = self._steps.get("cache.keys")
        return keys.key["node"] if keys and self.task not in ("DISPATCH", "DELIVER") else None

    def sentences(self) -> list[str]:
        explain = {
            "DISPATCH": self._dispatch,
            "DELIVER": self._deliver,
            "READ": self._read,
            "PASS_READ": self._pass_read,
            "INVALIDATE": self._coherence,
            "UPDATE": self._coherence,
        }
        return [*(explain[self.task]() if self.task in explain else ()), *self._load(), *self._refusal()]

    def _dispatch(self) -> Iterator[str]:
        names, bucket, choice = (
            self._names,
            self._steps["dispatch.server_buckets"],
            self._steps["dispatch.choice"],
        )
        if not bucket.hit:
            yield f"No server is installed for the key's bucket, {bucket.key['bucket']}."
            return
        # Only a leaf with tunnels has this table, which may undo the choice of a spine.
        path = self._steps.get("bypass.path")
        leaf, own = names.leaf(bucket.data["leaf"]), self._steps["dispatch.spine_loads.cells"]
        spine = names.spine(own.key["index"])
        third = self._steps.get("dispatch.third_layer.buckets")
        owner = f"The key belongs to {names.host(bucket.data['address'])}, in {leaf}."
        copy = "SPINE" if _action(choice) == "ask_spine" else name_of("COPY", choice.data["copy"])
        if copy == "SERVER":
            yield f"{owner} No switch answers this request, so it goes there."
        elif path and copy == "SPINE" and _action(path) == "go_direct":
            yield owner
            yield self._bypass(path, leaf)
        elif third and third.hit:
            other = names.spine(third.data["node"])
            takes_third = _action(self._steps["dispatch.third_layer.choice"]) == "take_third"
            yield f"{owner} Its spines are {spine} and, in the third layer, {other}."
            loads = {spine: "spine_loads", other: "third_layer.loads"}
            yield self._choice(choice, copy, other if takes_third else spine, leaf, loads)
        else:
            yield f"{owner} Its spine is {spine}."
            yield self._choice(choice, copy, spine, leaf, {spine: "spine_loads"})
        if path:
            if _action(path) != "go_direct" and not path.key["cached"]:
                yield "No reply has shown the key to be cached, but this is the one read in 16 that goes up."
        elif _action(choice) == "ask_pinned":
            yield f"It crosses {names.spine(bucket.data['via'])}, as not every spine reaches {leaf}."
        elif _action(choice) == "ask":
            yield self._least_loaded()

    def _bypass(self, path: Step, leaf: str) -> str:
        spine = self._names.spine(self._steps["bypass.leases"].key["spine"])
        if path.key["leased"]:
            return f"It bypasses {spine} and asks {leaf}, as no reply has shown the key to be cached."
        return f"It bypasses {spine} and asks {leaf}, as this leaf has no lease to read from {spine}."

    def _choice(self, choice: Step, copy: str, spine: str, leaf: str, tables: Mapping[str, str]) -> str:
        """Explain the choice between `spine` and the leaf. `tables` has the load table of each spine."""
        way = name_of("WAY", choice.key["way"])
        if _action(choice) == "ask_pinned":
            return f"It asks the copy in {leaf}, without comparing loads."
        if way != "LESS_LOADED":
            target = {"SPINE": spine, "ANY_SPINE": "any spine"}.get(way, leaf)
            return (
                f"It asks the copy in {target}: an entry of dispatch.overrides says so, whatever the loads."
            )
        recalled = (
            f"{name} {self._recalled(table)}" for name, table in {**tables, leaf: "leaf_loads"}.items()
        )
        loads = f"Loads: {', '.join(recalled)}."
        if len(tables) > 1 and choice.key["spine_only"] in (wire.Hint.SECOND_ONLY, wire.Hint.THIRD_ONLY):
            layer = "third" if choice.key["spine_only"] == wire.Hint.THIRD_ONLY else "second"
            loads += f" A hint says that only the {layer} layer has a copy."
        if not choice.key["excess"]:
            return f"{loads} It asks the copy in {spine}, which is no busier than {leaf}."
        if not choice.key["spine_only"]:
            return f"{loads} It asks the copy in {leaf}, the less loaded."
        if copy == "SPINE":
            return f"{loads} It asks the copy in {spine} all the same: a hint says that {leaf} has none."
        return f"{loads} It asks {leaf}, as the one read in 64 that ignores the hint that {leaf} has no copy."

    def _recalled(self, table: str) -> str:
        cell = self._steps[f"dispatch.{table}.cells"]
        return "0 (no recent report)" if "time" in _fields(cell.written) else str(cell.results["result"])

    def _least_loaded(self) -> str:
        access, best = (self._steps[f"dispatch.least_loaded.{name}"] for name in ("access", "best"))
        sampled = self._names.spine(self._steps["dispatch.shown_loads.cells"].key["index"])
        if _action(access) == "probe":
            return f"It crosses {sampled}, which was drawn at random and has no recent load."
        before = _fields(best.data)
        remembered, chosen = self._names.spine(before["spine"]), self._names.spine(best.results["result"])
        drawn = f"{sampled}, drawn at random, has {_load_text(access.key['load'])}"
        if remembered == sampled:
            return f"It crosses {chosen}, the least loaded so far: {drawn}."
        return (
            f"It crosses {chosen}: {drawn}, and {remembered}, the best so far, {_load_text(before['load'])}."
        )

    def _read(self) -> Iterator[str]:
        keys = self._steps["cache.keys"]
        if not keys.hit:
            yield "Miss: the key has no slot here."
            yield from self._heat()
            return
        stamp = wire.decode_stamp(_fields(self._steps["cache.states"].data)["stamp"])
        slot = f"slot {keys.data['slot']}"
        if not stamp.valid:
            yield f"Miss: the key has {slot}, which is invalid at version {stamp.version}."
            return
        held = f"a value of {stamp.length} bytes"
        if stamp.absent:
            held = f"an envelope of {stamp.length} bytes" if stamp.length else "the key's absence"
        yield f"Hit: {slot} holds {held}, at version {stamp.version}. The read becomes its reply."

    def _pass_read(self) -> Iterator[str]:
        unused = ", although the key has a slot here" if self._steps["cache.keys"].hit else ""
        yield f"The read is for the leaf's copy, so it only passes{unused}."
        yield from self._heat()

    def _heat(self) -> Iterator[str]:
        if any(step.kind == "digest" for step in self._event.steps):
            yield "The key has become hot, and is reported to the agent."
        elif self.task == "READ":
            rows = (step for name, step in self._steps.items() if name.startswith("hot_keys.sketch"))
            count, threshold = min(row.results["result"] for row in rows), self._steps["hot_keys.thresholds"]
            if threshold.hit:
                yield f"The sketch counts {count} of the {threshold.data['reads']} reads that make it hot."

    def _coherence(self) -> Iterator[str]:
        keys = self._steps["cache.keys"]
        if not keys.hit:
            yield "The key has no slot here."
            return
        states, slot = self._steps["cache.states"], f"Slot {keys.data['slot']}"
        if not states.written:
            cell, (_, copies) = _fields(states.data), wire.decode_coherence(packet_in(self._event.frame))
            if cell["tenancy"] in (copies.leaf_generation, copies.spine_generation):
                version = wire.decode_stamp(cell["stamp"]).version
                yield f"{slot} stays as it is: it already has version {version}."
            else:
                yield f"{slot} stays as it is: the packet does not name its generation."
            return
        stamp = wire.decode_stamp(_fields(states.written)["stamp"])
        yield f"{slot} {'takes the value' if stamp.valid else 'becomes invalid'}, at version {stamp.version}."

    def _deliver(self) -> Iterator[str]:
        learned = [
            f"{name(cell.key['index'])} {cell.results['result']}"
            for table, name in (("spine_loads", self._names.spine), ("leaf_loads", self._names.leaf))
            if (cell := self._steps.get(f"dispatch.{table}.cells"))
            and not (table == "spine_loads" and self._has_bypassed(cell.key["index"]))
        ]
        if learned:
            yield f"It records the reply's loads: {', '.join(learned)}."
        if hint := self._steps.get("dispatch.hints.cells"):
            if _action(hint) == "write_cell":
                yield "It records the shim's hint that only the spine holds the key."
            elif hint.written:
                yield "It forgets the hint that only the spine holds the key."

    def _has_bypassed(self, via: int) -> bool:
        """Return whether a reply's request crossed no spine. With cables, that number may be a spine's."""
        return name_of("VIA", via) == "NONE" and via not in self._names.spines

    def _load(self) -> Iterator[str]:
        if (rate := self._steps.get("telemetry.rates")) and self.task in ("PASS_WRITE", "PASS_REPLY"):
            load = rate.results["result"] + self._steps["telemetry.nodes"].data.get("other_pipes", 0)
            yield f"It passes, and takes this switch's load along: {load}."

    def _refusal(self) -> Iterator[str]:
        if counted := self._steps.get("drops.packets"):
            yield f"It is refused, and counted as {name_of('REFUSAL', counted.key['index']).lower()}."
        elif (cut := self._steps.get("virtual_links.cuts")) and cut.hit:
            yield "A fault has cut its virtual link."


def _action(step: Step) -> str:
    return (step.action or "").rpartition(".")[2]


def _fields(cell: Mapping[str, int]) -> dict[str, int]:
    return {name.rpartition(".")[2]: value for name, value in cell.items()}


def _load_text(load: int) -> str:
    return "an unknown load" if load > LOAD_UNKNOWN // 2 else f"a load of {load}"
