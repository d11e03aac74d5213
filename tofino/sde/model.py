"""Runs an installed SDE's tofino-model and bf_switchd, in a network namespace of their own.

Their fixed ports and veth names then clash with nothing, and nothing outside the machine reaches them.
"""

from __future__ import annotations

import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from distcache.core.errors import SetupError
from distcache.core.runtime import netns, processes
from distcache.tofino.sde import model_plan
from distcache.tofino.sde.layout import TARGETS
from distcache.tofino.sde.model_plan import GRPC_PORT, HOST, PORT_MAP, STATUS_PORT, ModelPlan
from distcache.tofino.sde.model_record import ModelRecord, locked

_STEP_SECONDS = 120
_TAIL_LINES = 15


def raise_problems(problems: Sequence[str]) -> None:
    """Raise one error that lists the problems, if there are any."""
    if problems:
        raise SetupError("\n".join(dict.fromkeys(problems)))


def up(plan: ModelPlan, timeout: float) -> tuple[ModelRecord, bool]:
    """Start the model and wait until it is ready. Return its record, and whether this call started it.

    A running model with another build is replaced.
    """
    raise_problems(plan.missing())
    model_plan.require_root()
    raise_problems(model_plan.machine_problems(plan))
    digest = plan.build_digest()
    with locked():
        if (old := ModelRecord.load(plan.namespace)) is not None:
            same = (old.target, old.program, old.build_digest) == (plan.target, plan.program, digest)
            if same and old.trace >= plan.trace and _is_ready(old):
                return old, False
            _stop(old)
        record = ModelRecord(plan.namespace, plan.target, plan.program, digest, str(plan.logs), plan.trace)
        if record.has_namespace():
            raise SetupError(
                f"the network namespace {plan.namespace} exists and is not ours; pass another --namespace"
            )
        try:
            _start(plan, record, timeout)
        except BaseException:
            _stop(record)
            raise
        return record, True


def down(namespace: str) -> ModelRecord | None:
    """Stop the model, and return its record if there was one. The logs stay."""
    if ModelRecord.load(namespace) is None:
        return None
    model_plan.require_root()
    with locked():
        if (record := ModelRecord.load(namespace)) is not None:
            _stop(record)
        return record


def teardown_commands(namespace: str) -> list[list[str]]:
    """Return the commands that are equivalent to `down`, for a dry run."""
    if (record := ModelRecord.load(namespace)) is None:
        return []
    model_plan.require_root()
    groups = (sorted(process.pid for process in record.processes(name)) for name in reversed(record.pids))
    kills = [["kill", *map(str, pids)] for pids in groups if pids]
    return [*kills, removal_command(namespace)] if record.has_namespace() else kills


def choose(namespace: str, target: str | None, programs: Sequence[str]) -> tuple[str, Sequence[str]]:
    """Return the chip and the programs to test. What the user left out is taken from the running model."""
    record = ModelRecord.load(namespace)
    if record is None or target not in (None, record.target):
        return TARGETS[0] if target is None else target, programs
    return record.target, programs or [record.program]


def removal_command(namespace: str) -> list[str]:
    return ["ip", "netns", "delete", namespace]


@contextmanager
def running(plan: ModelPlan, timeout: float) -> Iterator[ModelRecord]:
    """Have a model running during the block. It stays afterwards only if it was up before."""
    record, started = up(plan, timeout)
    try:
        yield record
    finally:
        if started:
            down(plan.namespace)


def _is_ready(record: ModelRecord) -> bool:
    return (
        len(record.pids) == 2
        and all(map(record.processes, record.pids))
        and _device_is_ready(record.namespace)
    )


def _device_is_ready(namespace: str) -> bool:
    """Ask bf_switchd whether device 0 is ready, and check that BF Runtime listens.

    The status port opens long before the device is ready, and answers 1 once it is.
    """
    with netns.entered(namespace):
        try:
            with socket.create_connection((HOST, STATUS_PORT), 1) as status:
                status.sendall(b"0")
                if status.recv(1) != b"1":
                    return False
            socket.create_connection((HOST, GRPC_PORT), 1).close()
        except OSError:
            return False
    return True


def _start(plan: ModelPlan, record: ModelRecord, timeout: float) -> None:
    plan.logs.mkdir(parents=True, exist_ok=True)
    (plan.logs / PORT_MAP).write_text(model_plan.port_map(plan.target))
    record.save()
    for name, command in plan.preparation().items():
        with _spawn(plan, name, command) as step:
            try:
                if step.wait(_STEP_SECONDS):
                    raise _failure(plan, name, f"`{' '.join(command)}` failed")
            except subprocess.TimeoutExpired:
                raise _failure(plan, name, f"`{' '.join(command)}` did not end") from None
            finally:
                step.kill()
    daemons = {}
    for name, command in plan.daemons().items():
        with netns.entered(plan.namespace):  # So that it counts as ours from its first moment.
            daemons[name] = _spawn(plan, name, command)
        record.pids[name] = daemons[name].pid
        record.save()
    deadline = time.monotonic() + timeout
    while True:
        ready = _device_is_ready(plan.namespace)
        for name, daemon in daemons.items():
            if daemon.poll() is not None:
                raise _failure(plan, name, f"{name} ended with status {daemon.returncode}")
        if ready:
            return
        if time.monotonic() > deadline:
            raise _failure(plan, "bf_switchd", f"bf_switchd was not ready in {timeout:g} s (see --timeout)")
        time.sleep(0.1)


def _spawn(plan: ModelPlan, name: str, command: list[str]) -> subprocess.Popen[bytes]:
    """Start a command with an empty log, in the logs' folder: both daemons write files where they run."""
    log = _log(plan, name)
    log.write_bytes(b"")
    return processes.spawn(command, plan.logs, log, environment=plan.environment(), new_session=True)


def _log(plan: ModelPlan, name: str) -> Path:
    return plan.logs / f"{name}.log"


def _failure(plan: ModelPlan, name: str, what: str) -> SetupError:
    log = _log(plan, name)
    tail = log.read_text(errors="replace").splitlines()[-_TAIL_LINES:]
    return SetupError("\n  ".join([f"{what}. The end of {log}:", *tail]))


def _stop(record: ModelRecord) -> None:
    record.end_processes()
    if record.has_namespace():
        done = subprocess.run(removal_command(record.namespace), capture_output=True, text=True)
        if done.returncode:
            raise SetupError(f"cannot delete the network namespace {record.namespace}: {done.stderr.strip()}")
    record.delete()
