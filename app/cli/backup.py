"""`distcache backup` and `distcache restore`, for a lab or a deployment."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distcache.cli import copying, output
from distcache.cli.cluster import DEFAULT_FOLDER, Controllers, Folder, On, Tls, reach
from distcache.cli.deployment import fleet_of
from distcache.cli.long_runs import ProgressLines, sigterm_as_interrupt
from distcache.cli.output import JsonFlag
from distcache.core.errors import ConfigError

if TYPE_CHECKING:
    from distcache.clients.backup.manifest import Manifest
    from distcache.clients.copying.progress import KeyCounts
    from distcache.core.runtime.rpc import Network
    from distcache.deploy.backup import Cluster

Service = Annotated[
    str | None,
    typer.Option(envvar="DISTCACHE_SERVICE", metavar="HOST:PORT", help="Default: that of the lab in --dir."),
]
_CONSISTENCY = (
    "It has every key that existed throughout, from {began} to {ended}, each as it was at one moment "
    "in between. It is not a snapshot of one moment across keys."
)
_HAS_KEYS = (
    "The cluster has keys already, or cannot list them. A key that it has keeps its value, "
    "and the backup's other keys are added. Pass --overwrite to have the backup's values replace them."
)


def backup(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    on: On = None,
    folder: Folder = DEFAULT_FOLDER,
    service: Service = None,
    controllers: Controllers = None,
    certificates: Tls = None,
    keys_only: Annotated[bool, typer.Option("--keys-only", help="Leave the controller's state out.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Save the keys and the controller's state of the lab, or --on a deployment. Requests go on."""
    from distcache.deploy.backup import make

    lines = ProgressLines()

    def show(keys: int, share: float) -> None:
        lines.show(f"At {keys:,} keys; {share:.0%} of the buckets are done")

    with _cluster(on, folder, service, controllers, certificates) as cluster, _ending("no backup was made"):
        made = make(cluster, directory, not keys_only, show)
    state = "" if keys_only else " and the controller's state"
    _describe(made, directory, as_json, f"Saved {made.keys:,} keys{state} in {directory}.")


def restore(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a backup.")],
    on: On = None,
    folder: Folder = DEFAULT_FOLDER,
    service: Service = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace keys that the cluster has.")
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", help="Do not ask if the cluster has keys. They keep their values.")
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the backup. It needs no cluster.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Load a backup's keys into the lab, or --on a deployment, of any shape. It is safe to repeat."""
    from distcache.clients.backup.folder import Backup
    from distcache.deploy.backup import how_to_repeat, load

    stored, checking, writing = Backup(directory), ProgressLines(), ProgressLines()
    total = stored.manifest.keys
    stored.check(lambda keys: checking.show(f"Checking the backup: at {keys:,} of {total:,} keys"))
    if check:
        return _describe(stored.manifest, directory, as_json, f"The backup of {total:,} keys is intact.")

    def show(counts: KeyCounts) -> None:
        writing.show(f"Restoring: at {counts.seen:,} of {total:,} keys")

    with _cluster(on, folder, service) as cluster, _ending(how_to_repeat(overwrite)):
        merge = overwrite or yes
        while (counts := load(cluster, stored, overwrite, merge, show)) is None:
            output.confirm(_HAS_KEYS)
            merge = True
    if as_json:
        output.print_json({**dataclasses.asdict(counts), "warnings": stored.manifest.warnings})
    else:
        output.say(f"Restored {copying.summary(counts, 'the cluster')}")
    _warn(stored.manifest)
    return copying.raise_if_left_behind(counts, "the cluster")


@contextmanager
def _cluster(
    on: Path | None,
    folder: Path,
    service: str | None,
    controllers: list[str] | None = None,
    certificates: Path | None = None,
) -> Iterator[Cluster]:
    """Yield the cluster of --on, or else that of --service, or else the lab."""
    if on is not None:
        with fleet_of(on) as fleet:
            from distcache.deploy.backup_jobs import DeployedCluster

            yield DeployedCluster(fleet)
        return
    from distcache.deploy.backup import LocalCluster
    from distcache.lab.record import LabRecord

    def reach_controllers() -> tuple[Network, list[str]]:
        # The controllers of a lab that happens to run here would have another cluster's state.
        if service and not controllers and service != str(getattr(LabRecord.load(folder), "service", "")):
            raise ConfigError(f"name the controllers of {service} with --controller, or pass --keys-only")
        return reach(controllers, folder, certificates, None)

    yield LocalCluster(service or str(LabRecord.running_in(folder).service), reach_controllers)


@contextmanager
def _ending(consequence: str) -> Iterator[None]:
    """Say what a Ctrl-C or a SIGTERM in the block has left, and exit."""
    try:
        with sigterm_as_interrupt():
            yield
    except KeyboardInterrupt:
        output.progress(f"error: interrupted; {consequence}")
        raise typer.Exit(130) from None


def _describe(made: Manifest, directory: Path, as_json: bool, headline: str) -> None:
    consistency = _CONSISTENCY.format(began=made.began, ended=made.ended)
    if as_json:
        output.print_json(
            {
                "folder": str(directory),
                "keys": made.keys,
                "bytes": sum(file.size for file in made.files),
                "began": made.began,
                "ended": made.ended,
                "controller_state": made.controller_state is not None,
                "consistency": consistency,
                "warnings": made.warnings,
            }
        )
    else:
        output.say(f"{headline}\n{consistency}")
    _warn(made)


def _warn(made: Manifest) -> None:
    for warning in made.warnings:
        output.progress(f"warning: {warning}")
