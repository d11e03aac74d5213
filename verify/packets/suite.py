"""The suite's entry point."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

from distcache.core.errors import ConfigError
from distcache.tofino import bfrt
from distcache.verify.packets.report import Backend, CaseResult, Report
from distcache.verify.packets.wiring import choose_ports

# The default timeouts, in seconds. A real link takes several to come up, and the model is slow at everything.
TIMEOUTS = {"software": 10.0, "model": 60.0, "hardware": 30.0}
SPEEDS = ("1G", "10G", "25G", "40G", "50G", "100G", "200G", "400G")
FECS = ("none", "fc", "rs")


def run(
    address: str,
    interfaces: Mapping[int, str],
    *,
    backend: Backend,
    driver: Literal["grpc", "sde"] = "grpc",
    junit: Path | None = None,
    capture: Path | None = None,
    only: Sequence[str] = (),
    speed: str = "10G",
    fec: str = "none",
    patience: float | None = None,
    progress: Callable[[CaseResult], None] | None = None,
) -> Report:
    """Test the program that the switch at `address` runs.

    `interfaces` is by dev_port, and `patience` is the timeout of each wait in seconds. A case that fails
    shows in the report. DistCacheError means that the suite could not start.
    """
    for what, given, known in (("back end", backend, TIMEOUTS), ("speed", speed, SPEEDS), ("FEC", fec, FECS)):
        if given not in known:
            raise ConfigError(f"there is no {what} named {given!r}; choose from {', '.join(known)}")
    timeout = TIMEOUTS[backend] if patience is None else patience
    if not 0 < timeout < math.inf:
        raise ConfigError(f"the timeout (`patience`) must be a positive number of seconds, not {timeout}")
    names = list(interfaces.values())
    if twice := [name for name in names if names.count(name) > 1]:
        raise ConfigError(f"the interface {twice[0]} is given for two ports")
    near, far = choose_ports(interfaces)
    for path in filter(None, (junit, capture)):
        if path.is_dir() or not path.parent.is_dir():
            raise ConfigError(f"cannot write {path}: it must be a file in a folder that exists")

    # Imported here, as PTF is optional and slow to load.
    from distcache.verify.packets import cables, cases, runner

    chosen = cases.select(only)
    with (
        cables.plug({port: interfaces[port] for port in near + far}, capture) as plugged,
        contextlib.closing(bfrt.connect(address, driver, timeout=max(timeout, 5))) as switch,
    ):
        chip, is_software = runner.identify(switch)
        if is_software:
            backend = "software"
        settings = runner.RunSettings(near, far, (speed, fec), backend, timeout)
        results = runner.run_cases(switch, plugged, chosen, settings, progress or (lambda _: None))
        report = Report(backend, chip, switch.program, driver, results)
    if junit is not None:
        junit.write_bytes(report.as_junit())
    return report
