"""Hands the cluster's state from one group of controllers to another, while none of them runs."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace

from distcache.control.recovery import EPOCH_MARGIN
from distcache.control.state import FORMAT_VERSION, State
from distcache.deploy import running
from distcache.deploy.inspection import Inspector
from distcache.deploy.layout import Layout
from distcache.deploy.retirement import set_aside, stop
from distcache.deploy.running import Survey

_GROUP = ("controller-", "etcd-")


def hand_over(inspector: Inspector, wanted: Layout, machines: list[str]) -> bool:
    """Stop every controller on these machines, and give the wanted ones the newest state and an empty etcd.

    Return whether there was such a state. Without one, the next leader learns it from the daemons. It can be
    repeated after an interruption, since the newest state is always in some controller's folder.
    """
    shell = inspector.shell
    before = shell.each(inspector.survey, machines)
    shell.each(
        lambda on: stop(shell, on, [name for name in before[on].installed if name.startswith(_GROUP)]),
        machines,
    )
    state = state_to_keep(shell.each(inspector.survey, machines))
    for service in wanted.services:
        if service.role == "controller" and state is not None:
            text = json.dumps({"version": FORMAT_VERSION, **state.encode()})
            shell.write(service.machine, service.data / "state.json", text, "0644")
        elif service.role == "controller":
            set_aside(shell, service.machine, [service.name])
    for service in wanted.services:
        if service.role == "etcd":
            set_aside(shell, service.machine, [service.name])
    return state is not None


def state_to_keep(surveys: Mapping[str, Survey]) -> State | None:
    """Return the state from which the next controllers go on, or None if the daemons have seen a later one.

    Its epoch is raised, so that every daemon refuses an earlier controller whose machine comes back.
    """
    state = running.newest_state(surveys)
    if state is None or state.epoch < running.daemons_epoch(surveys, state.cluster):
        return None
    return replace(state, epoch=state.epoch + EPOCH_MARGIN)
