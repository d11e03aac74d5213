"""Runs cases on a connected switch, and leaves it as it was found."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from distcache.agents import cache, hot_keys, third_layer
from distcache.core.errors import ConfigError, DistCacheError
from distcache.p4_16 import PROGRAMS
from distcache.tofino.driver import Driver
from distcache.verify.packets.cables import Cables
from distcache.verify.packets.case import Case, SkippedError
from distcache.verify.packets.journal import Journal
from distcache.verify.packets.report import Backend, CaseResult, Status
from distcache.verify.packets.rig import Rig
from distcache.verify.packets.wiring import CACHES, Far, Wiring

_CHIPS = {"tf1.dev.device_configuration": "tofino", "tf2.dev.device_configuration": "tofino2"}
_FECS = {"NONE": "none", "FC": "fc", "FIRECODE": "fc", "RS": "rs", "REED_SOLOMON": "rs"}


@dataclass(frozen=True)
class RunSettings:
    """The ports of a run, as `choose_ports` divides them, and how to treat the switch."""

    near: tuple[int, ...]
    far: tuple[int, ...]
    link: tuple[str, str]  # the speed and FEC of a port that the switch does not have yet
    backend: Backend
    timeout: float


def identify(driver: Driver) -> tuple[str, bool]:
    """Return the chip, and whether it is the software switch, which alone has no part number."""
    for table, chip in _CHIPS.items():
        if table in driver.tables():
            return chip, driver.read_default(table).data["sku"] == "UNKNOWN"
    raise ConfigError("the switch is neither a Tofino 1 nor a Tofino 2")


def run_cases(
    driver: Driver,
    cables: Cables,
    cases: Sequence[Case],
    settings: RunSettings,
    progress: Callable[[CaseResult], None],
) -> list[CaseResult]:
    """Run the cases that apply to the switch's program, and then undo the suite's writes."""
    program = driver.program
    if program not in PROGRAMS:
        raise ConfigError(f"the switch runs {program}; load one of {', '.join(PROGRAMS)}")
    layers = 3 if third_layer.is_present(driver) else 2
    cases = [case for case in cases if program in case.programs and case.layers <= layers]
    if not cases:
        raise ConfigError(f"none of the chosen cases applies to this build of {program}")
    if program in CACHES:
        # This bypasses the journal: the suite overwrites the slots, so their keys must never come back.
        cache.remove(driver, cache.table_entries(driver))
    journal = Journal(driver)
    rig = Rig(journal, cables, _links(driver, settings), settings.backend, settings.timeout)
    results = []
    try:
        rig.wire(Wiring(program, settings.near, settings.far))
        for case in cases:
            results.append(_attempt(case.name, partial(_run_case, rig, case, settings)))
            progress(results[-1])
    finally:
        undone = _attempt("suite.undo", partial(_undo, journal))
        if undone.status == "failed":
            results.append(undone)
            progress(undone)
    return results


def _links(driver: Driver, settings: RunSettings) -> dict[int, tuple[str, str]]:
    """Return each port's speed and FEC. A port that the switch has keeps its own, and so its link."""
    links = dict.fromkeys(settings.near + settings.far, settings.link)
    for entry in driver.read("$PORT"):
        if (port := entry.key["$DEV_PORT"]) in links and isinstance(port, int):
            speed, fec = str(entry.data["$SPEED"]), str(entry.data["$FEC"])
            links[port] = speed.removeprefix("BF_SPEED_"), _FECS[fec.removeprefix("BF_FEC_TYP_")]
    return links


def _run_case(rig: Rig, case: Case, settings: RunSettings) -> None:
    if case.far not in (None, Far.NOTHING) and not settings.far:
        raise SkippedError("it needs a port in a second pipe")
    rig.wire(Wiring(rig.driver.program, settings.near, settings.far, case.far or Far.READERS))
    try:
        case.body(rig)
        rig.tear_down()
    except DistCacheError:
        rig.forget_setup()
        raise


def _undo(journal: Journal) -> None:
    if journal.program in CACHES:
        hot_keys.renew(journal)
    journal.undo()


def _attempt(name: str, work: Callable[[], None]) -> CaseResult:
    status: Status = "passed"
    message, start = "", time.monotonic()
    try:
        work()
    except DistCacheError as error:
        status, message = "skipped" if isinstance(error, SkippedError) else "failed", str(error)
    return CaseResult(name, status, message, round(time.monotonic() - start, 3))
