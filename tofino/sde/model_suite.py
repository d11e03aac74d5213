"""Runs a packet suite against the model, and keeps its results beside the logs."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Sequence
from typing import Any

from distcache.core.errors import SetupError
from distcache.tofino.sde import model
from distcache.tofino.sde.model_plan import GRPC_PORT, HOST, Plan, inside, interfaces

_JUNIT = "junit.xml"
_CAPTURE = "frames.pcap"


def commands(plan: Plan, suite: Sequence[str]) -> list[list[str]]:
    """What `run` comes to when no model is up."""
    return [*plan.commands(), _command(plan, suite), model.removal(plan.namespace)]


def forget_results(plans: Sequence[Plan]) -> None:
    """Or a run that cannot start would leave an earlier one's verdict to CI."""
    for plan in plans:
        for name in (_JUNIT, _CAPTURE):
            (plan.logs / name).unlink(missing_ok=True)


def run(plan: Plan, suite: Sequence[str], timeout: float) -> dict[str, Any]:
    """The suite's report. Its progress and its errors go to our stderr."""
    with model.running(plan, timeout) as record:
        plan.logs.mkdir(parents=True, exist_ok=True)
        done = subprocess.run(_command(plan, suite), env=plan.environment(), stdout=subprocess.PIPE)
    try:
        report = json.loads(done.stdout)
    except ValueError:
        raise SetupError(
            f"the packet suite ended with status {done.returncode} and no report; see {record.logs}"
        ) from None
    return {**report, "passed": done.returncode == 0, "logs": record.logs, "junit": str(plan.logs / _JUNIT)}


def _command(plan: Plan, suite: Sequence[str]) -> list[str]:
    switch = ("--switch", f"{HOST}:{GRPC_PORT}", "--backend", "model")
    ports = [f"--port={port}={name}" for port, name in interfaces(plan.target).items()]
    results = ("--junit", plan.logs / _JUNIT, "--capture", plan.logs / _CAPTURE, "--json")
    return inside(plan.namespace, *suite, *switch, *ports, *results)
