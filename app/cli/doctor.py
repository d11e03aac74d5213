"""`distcache doctor`: check a switch or a CI runner, and print what a bug report needs."""

from __future__ import annotations

from enum import Enum
from typing import Annotated

import typer

from distcache.cli import output
from distcache.cli.sde_options import InstallOption, SdeOption
from distcache.tofino.sde.layout import TARGETS


class _Backend(str, Enum):
    HARDWARE = "hardware"
    MODEL = "model"


def doctor(
    backend: Annotated[
        _Backend | None, typer.Option(help="What is to run here. By default a chip if there is one.")
    ] = None,
    target: Annotated[
        list[str] | None,
        typer.Option(
            metavar="|".join(TARGETS), help="By default this machine's chip, or tofino. May be repeated."
        ),
    ] = None,
    sde: SdeOption = None,
    sde_install: InstallOption = None,
    compiler: Annotated[
        str | None, typer.Option(metavar="PATH", help="bf-p4c or p4c. By default the SDE's, or that on PATH.")
    ] = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Check that this machine can run a chip or tofino-model, and print what a bug report needs."""
    from distcache.tofino.sde import build
    from distcache.tofino.sde import doctor as examiner

    chosen = backend.value if backend else examiner.usual_backend()
    targets = list(dict.fromkeys(target or [examiner.usual_target()]))
    for name in targets:
        build.choose(name, [])
    system = examiner.system()
    if not as_json:
        for name, value in {**system, "checked for": f"{chosen}, {' and '.join(targets)}"}.items():
            output.say(f"{name:<13}{value}")
        output.say()
    findings = []
    # Plain lines, which survive being pasted, and each as soon as it is known: the compiler takes a while.
    for finding in examiner.examine(examiner.choose_sde(sde, sde_install), chosen, targets, compiler):
        findings.append(finding)
        if not as_json:
            status = finding.status.upper() if finding.status == "problem" else finding.status
            output.say(f"{status:<9}{finding.subject:<15}{finding.text}")
            if finding.remedy:
                output.say(f"{'':<24}-> {finding.remedy}")
    problems = sum(finding.status == "problem" for finding in findings)
    if as_json:
        what = {"version": examiner.VERSION, "passed": not problems, "backend": chosen, "targets": targets}
        output.print_json({**what, "system": system, "checks": [finding._asdict() for finding in findings]})
    else:
        output.say(f"\n{problems or 'No'} problem{'' if problems == 1 else 's'}.")
    raise typer.Exit(1 if problems else 0)
