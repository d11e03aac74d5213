"""Prints the report of `distcache trace`."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterator

from distcache.cli import output
from distcache.cli.p4_text import call_text, fields_text, holds_values, short, table_name
from distcache.lab.recording.report import Hop, Report
from distcache.tofino.soft.events import Step

# The actions by which the programs' tables do nothing.
_IDLE = ("NoAction", "skip", "exempt")
_NAME_COLUMNS = 28


def show(verb: str, report: Report, brief: bool) -> None:
    _say(_summary(verb, report), 0)
    for datagram in report.datagrams:
        end = datagram.receiver or ("(lost)" if datagram.hops[-1].drop else "(still on its way)")
        way = [datagram.sender, *(hop.switch for hop in datagram.hops), end]
        output.say()
        _say(f"{datagram.op}: {' > '.join(name for name, _ in itertools.groupby(way))}", 0, "bold")
        if datagram.note:
            _say(datagram.note, 2)
        for hop in datagram.hops:
            if not brief:
                output.say()
            _say(_heading(hop), 2, "bold")
            for note in hop.notes:
                _say(note, 4)
            for name, text in () if brief else _step_lines(hop.steps):
                _say(text, 6, "dim", f"{name:<{_NAME_COLUMNS}} ")
    if report.dropped_events:
        output.say(
            f"\n{report.dropped_events:,} events are missing: the key's other writes filled the buffer."
        )


def _summary(verb: str, report: Report) -> str:
    if report.error:
        return f"The {verb} of {report.key} failed: {report.error}. {_last_seen(report)}".strip()
    answered = (
        f"{report.answered_by} answered the {verb} of {report.key} in {report.microseconds / 1000:.2f} ms."
    )
    if verb == "get":
        size = report.value_bytes
        return f"{answered} It has {'no value' if size is None else f'a value of {size:,} bytes'}."
    if any(datagram.hops[-1].out_op == "ACK" for datagram in report.datagrams):
        return answered
    return f"{answered} It needed no coherence packet."


def _last_seen(report: Report) -> str:
    if not report.datagrams:
        return "No switch saw the request."
    ends = [datagram.hops[-1] for datagram in report.datagrams]
    if lost := next((hop for hop in ends if hop.drop), None):
        return f"The {lost.op} was lost at port {lost.port} of {lost.switch}: {lost.drop}."
    if all(hop.out_op != "REPLY" for hop in ends) and (server := report.datagrams[0].receiver):
        return f"The request was sent to {server}, whose shim did not reply."
    return ""


def _heading(hop: Hop) -> str:
    name = hop.switch if hop.switch == hop.chip else f"{hop.switch} (on {hop.chip})"
    start = f"{name}, pipe {hop.pipe}, at {hop.microseconds / 1000:.2f} ms"
    if hop.drop:
        return f"{start}: {hop.op} at port {hop.port} is LOST ({hop.drop})"
    changed = "" if hop.out_op == hop.op else f"{hop.out_op} "
    onward = f"out at {hop.out_port} to {hop.to}" if hop.to else f"recirculated at {hop.out_port}"
    return f"{start}: {hop.op} in at {hop.port}, {changed}{onward}"


def _step_lines(steps: list[Step]) -> Iterator[tuple[str, str]]:
    """Yield a line for each step. Those of the value store share one, and so do the idle tables."""
    idle, words = [], []
    for step in steps:
        if holds_values(step.name):
            words += [step] * (step.kind == "register")
        elif step.kind == "table" and short(step.action or "") in _IDLE:
            idle.append(table_name(step.name))
        else:
            yield table_name(step.name), _step_text(step)
    if words:
        # The registers of a cache node that is a server have no actions.
        access = short(words[0].action or "one access")
        yield (
            "values.*",
            f"[{words[0].key['index']}] {access} in {len(words)} register{'s' * (len(words) > 1)}",
        )
    if idle:
        yield "tables with no effect", ", ".join(idle)


def _step_text(step: Step) -> str:
    if step.kind == "table":
        call = "default " * (not step.hit) + call_text(step.action, step.data)
        return f"{fields_text(step.key)} -> {call}".strip()
    if step.kind == "digest":
        return f"to the agent: {fields_text(step.data)}"
    parts = [
        "counted" * (step.kind == "counter"),
        ("read " * (step.kind == "register") + fields_text(step.data)) if step.data else "",
        f"wrote {fields_text(step.written)}" if step.written else "",
        fields_text(step.results),
    ]
    return f"[{step.key['index']}] {', '.join(filter(None, parts))}"


def _say(text: str, indent: int, style: str = "", label: str = "") -> None:
    first = " " * indent + label
    rest = " " * (len(first) if label else indent + 2)
    width = max(output.stdout.width, len(first) + 30)
    wrapper = textwrap.TextWrapper(width, first, rest, break_on_hyphens=False, break_long_words=False)
    output.stdout.print(output.printable(wrapper.fill(text)), style=style, soft_wrap=True)
