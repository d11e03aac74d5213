"""`distcache model`: run the packet suite on an installed SDE's tofino-model."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distcache.cli import output
from distcache.cli.lab import DriverName
from distcache.cli.sde_options import InstallOption, SdeOption, Target
from distcache.tofino.sde.layout import DEFAULT_OUTPUT, TARGETS, conf_file

if TYPE_CHECKING:
    from distcache.tofino.sde.model_plan import ModelPlan

app = typer.Typer(help="Run the programs on an installed SDE's tofino-model.", no_args_is_help=True)

_NAMESPACE = "distcache-model"
_LOGS = Path("build/model")
_TIMEOUT = 600
_Builds = Annotated[Path, typer.Option(metavar="DIR", help="The --output of `distcache p4 build`.")]
_Logs = Annotated[Path, typer.Option(metavar="DIR", help="Logs and results go to DIR/TARGET/PROGRAM.")]
_Namespace = Annotated[str, typer.Option(metavar="NAME", help="The model's network namespace.")]
_Trace = Annotated[bool, typer.Option("--trace", help="Have the model log each packet's path. Slow.")]
_Timeout = Annotated[float, typer.Option(metavar="SECONDS", min=0, help="How long a start may take.")]
_DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the commands, and run none.")]


@app.command()
def up(
    program: Annotated[str, typer.Argument(help="spine, storage_leaf, client_leaf or leaf.")] = "leaf",
    target: Target = TARGETS[0],
    sde: SdeOption = None,
    sde_install: InstallOption = None,
    builds: _Builds = DEFAULT_OUTPUT,
    logs: _Logs = _LOGS,
    namespace: _Namespace = _NAMESPACE,
    trace: _Trace = False,
    timeout: _Timeout = _TIMEOUT,
    dry_run: _DryRun = False,
    as_json: output.JsonFlag = False,
) -> None:
    """Start the model and bf_switchd, and wait until they are ready."""
    from distcache.tofino.sde import model, model_plan

    (plan,) = _plans([program], target, sde, sde_install, builds, logs, namespace, trace)
    if dry_run:
        _show(plan.commands(), plan.missing(), as_json)
        return
    output.progress(f"Bringing up {program} on the {target} model")
    record, started = model.up(plan, timeout)
    address = f"{model_plan.HOST}:{model_plan.GRPC_PORT}"
    interfaces = model_plan.interfaces(target)
    if as_json:
        where = {"namespace": namespace, "address": address, "interfaces": interfaces, "logs": record.logs}
        output.print_json(
            {"program": program, "target": target, "started": started, "pids": record.pids, **where}
        )
        return
    output.print_table(("device port", "interface"), interfaces.items())
    output.say(f"\nBF Runtime is at {address} in the network namespace {namespace}. Logs: {record.logs}")
    output.say(f"Next: distcache model test {program} --target {target}")


@app.command()
def test(
    programs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PROGRAM]...", help="By default the one that is up, or else all in turn."),
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="|".join(TARGETS), help="By default the chip that is up, or tofino.")
    ] = None,
    driver: Annotated[DriverName, typer.Option(help="Ours, or the SDE's bfrt_grpc.")] = DriverName.GRPC,
    only: Annotated[
        list[str] | None, typer.Option(metavar="GROUP[.CASE]", help="Run only this. May be repeated.")
    ] = None,
    wait_timeout: Annotated[
        float | None,
        typer.Option("--patience", metavar="SECONDS", help="The deadline of each of the suite's waits."),
    ] = None,
    sde: SdeOption = None,
    sde_install: InstallOption = None,
    builds: _Builds = DEFAULT_OUTPUT,
    logs: _Logs = _LOGS,
    namespace: _Namespace = _NAMESPACE,
    trace: _Trace = False,
    timeout: _Timeout = _TIMEOUT,
    dry_run: _DryRun = False,
    as_json: output.JsonFlag = False,
) -> None:
    """Run the packet suite and write JUnit XML. A model that this starts, it also stops."""
    from distcache.tofino.sde import model, model_suite

    target, names = model.choose(namespace, target, programs or [])
    plans = _plans(names, target, sde, sde_install, builds, logs, namespace, trace)
    suite = [sys.executable, "-m", "distcache.lab.packets", "--driver", driver.value]
    suite += [f"--only={name}" for name in only or ()]
    suite += [] if wait_timeout is None else [f"--patience={wait_timeout}"]
    missing = [problem for plan in plans for problem in plan.missing()]
    if dry_run:
        _show([command for plan in plans for command in model_suite.commands(plan, suite)], missing, as_json)
        return
    model_suite.delete_results(plans)
    model.raise_problems(missing)
    reports = []
    for plan in plans:
        output.progress(f"Testing {plan.program} on the {target} model")
        reports.append(model_suite.run(plan, suite, timeout))
    passed = all(report["passed"] for report in reports)
    if as_json:
        output.print_json({"target": target, "passed": passed, "programs": reports})
    else:
        output.print_table(("program", "ran on", "result", "JUnit XML"), map(_row, reports))
    raise typer.Exit(0 if passed else 1)


@app.command()
def down(
    namespace: _Namespace = _NAMESPACE, dry_run: _DryRun = False, as_json: output.JsonFlag = False
) -> None:
    """Stop what `up` started, and nothing else. The logs stay."""
    from distcache.tofino.sde import model

    if dry_run:
        _show(model.teardown_commands(namespace), [], as_json)
        return
    record = model.down(namespace)
    if as_json:
        output.print_json({"stopped": record is not None, "logs": record and record.logs})
    else:
        output.say(f"Stopped {record.program}. Logs: {record.logs}" if record else "No model was up.")


def _plans(
    programs: Sequence[str],
    target: str,
    home: Path | None,
    install: Path | None,
    builds: Path,
    logs: Path,
    namespace: str,
    trace: bool,
) -> list[ModelPlan]:
    from distcache.tofino.sde.build import choose
    from distcache.tofino.sde.model_plan import ModelPlan, Sde

    return [
        ModelPlan(
            Sde.at(home, install),
            target,
            name,
            conf_file(builds, target, name).absolute(),
            (logs / target / name).absolute(),
            namespace,
            trace,
        )
        for name in choose(target, list(programs))
    ]


def _row(report: dict[str, Any]) -> tuple[str, ...]:
    result, outcomes = "passed" if report["passed"] else "FAILED", report["outcomes"]
    if skipped := sum(outcome["status"] == "skipped" for outcome in outcomes):
        result += f", {skipped} of {len(outcomes)} skipped"
    return report["program"], report["backend"], result, report["junit"]


def _show(commands: list[list[str]], missing: list[str], as_json: bool) -> None:
    from distcache.tofino.sde.model import raise_problems

    if as_json:
        output.print_json({"commands": commands, "missing": list(dict.fromkeys(missing))})
    else:
        for command in commands:
            output.say(shlex.join(command))
    raise_problems(missing)
