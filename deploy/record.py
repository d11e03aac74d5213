"""The record of a deployment: what it has put where, with every address and port that it has given out.

Each machine has a copy, and so has the folder of secrets. The copy with the highest serial counts.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from distcache.core import files, topology
from distcache.core.errors import ConfigError
from distcache.core.files import write_private
from distcache.core.topology import Topology

FORMAT_VERSION = 1
FILE_NAME = "deployed.json"


@dataclass(frozen=True)
class Record:
    """One version of the record."""

    # With every default filled in. The stores' URLs have no password.
    topology: Topology
    # The port on which each software switch serves BF Runtime.
    bfrt_ports: dict[str, int]
    # The `ssh` of other machines, on which an unfinished deployment may have services.
    other_logins: list[str] = field(default_factory=list)
    # The name and the machine of each node that was removed or replaced.
    former_nodes: list[tuple[str, str]] = field(default_factory=list)
    # Whether a change of the controllers has begun and not ended.
    changing_controllers: bool = False
    serial: int = 0

    def text(self) -> str:
        fields = {"version": FORMAT_VERSION, **vars(self), "topology": self.topology.document()}
        return json.dumps(fields, indent=1) + "\n"

    @classmethod
    def parse(cls, text: str, source: str) -> Record:
        try:
            fields = json.loads(text)
            if (found := fields["version"]) != FORMAT_VERSION:
                raise ConfigError(
                    f"{source}: has format {found!r} and this release reads {FORMAT_VERSION}; "
                    "upgrade DistCache"
                )
            return cls(
                topology.restore(fields["topology"], source),
                {str(name): int(port) for name, port in fields["bfrt_ports"].items()},
                list(map(str, fields["other_logins"])),
                [(name, machine) for name, machine in fields["former_nodes"]],
                bool(fields["changing_controllers"]),
                int(fields["serial"]),
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ConfigError(f"{source}: is damaged; delete it, as every machine has a copy") from None


def newest(records: Iterable[Record | None]) -> Record | None:
    return max(filter(None, records), key=lambda record: record.serial, default=None)


def successor(earlier: Record | None, new: Record, now: float) -> Record:
    """Return the record to write. Its serial is a time, so that it also outranks those of a wiped cluster."""
    if earlier is not None and replace(new, serial=earlier.serial).text() == earlier.text():
        return earlier
    return replace(new, serial=max(int(now), earlier.serial + 1 if earlier else 0))


def load(secrets: Path) -> Record | None:
    """Return the copy in a folder of secrets, if there is one."""
    path = secrets / FILE_NAME
    return Record.parse(files.read_bytes(path).decode(errors="replace"), str(path)) if path.exists() else None


def delete(secrets: Path) -> None:
    (secrets / FILE_NAME).unlink(missing_ok=True)


def save(secrets: Path, record: Record) -> None:
    write_private(secrets / FILE_NAME, record.text().encode())
