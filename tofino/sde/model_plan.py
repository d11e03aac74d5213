"""The commands that start an installed SDE's tofino-model and bf_switchd, and their prerequisites."""

from __future__ import annotations

import hashlib
import json
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from distcache.core.errors import ConfigError, SetupError
from distcache.tofino.sde import checks
from distcache.tofino.sde.checks import Finding

HOST = "127.0.0.1"
STATUS_PORT = 7777
GRPC_PORT = 50052
PORT_MAP = "ports.json"

# Four ports in the first pipe and one in each other. The model's own map stays within the first.
_PORTS = {"tofino": (0, 1, 2, 3, 128, 256, 384), "tofino2": (8, 9, 10, 11, 136, 264, 392)}
# tofino-model cuts a longer path of its port map short.
_LONGEST_MAP_PATH = 249


def interfaces(target: str) -> dict[int, str]:
    """Return the host's end of each device port's veth pair."""
    return {port: f"veth{2 * pair + 1}" for pair, port in enumerate(_PORTS[target])}


def port_map(target: str) -> str:
    """Return the JSON that tells the model which veth pair belongs to each device port."""
    pairs = [
        {"device_port": port, "veth1": 2 * pair, "veth2": 2 * pair + 1}
        for pair, port in enumerate(_PORTS[target])
    ]
    return json.dumps({"PortToVeth": pairs}, indent=2)


def inside(namespace: str, *command: object) -> list[str]:
    """Return a command that runs this one in a network namespace."""
    return ["ip", "netns", "exec", namespace, *map(str, command)]


def check_namespace(name: str) -> None:
    if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9._-]{0,62}", name):
        raise ConfigError(f"{name!r} cannot name a namespace: use up to 63 letters, digits, '.', '_' or '-'")


@dataclass(frozen=True)
class Sde:
    """The two directories of an installed SDE."""

    home: Path
    install: Path

    @classmethod
    def at(cls, home: Path | None, install: Path | None) -> Sde:
        """Derive either directory from the other.

        With neither, the paths are the names of the environment variables, which only a dry run can use.
        """
        if home is not None:
            return cls(home.absolute(), (install or home / "install").absolute())
        if install is not None:
            return cls(install.absolute().parent, install.absolute())
        return cls(Path("$SDE"), Path("$SDE_INSTALL"))

    def check(self, backend: str, targets: Sequence[str]) -> list[Finding]:
        """Check that there is an SDE, and that it has what this back end needs."""
        if not self.home.is_absolute():
            remedy = "set SDE and SDE_INSTALL (sudo drops them), or pass --sde"
            return [Finding("SDE", "problem", "no SDE was named", remedy)]
        if not self.home.is_dir():
            text = f"the SDE's directory {self.home} does not exist"
            return [Finding("SDE", "problem", text, "correct SDE or --sde")]
        return checks.sde(self.home, self.install, backend, targets)


@dataclass(frozen=True)
class ModelPlan:
    """How to run one program on the model."""

    sde: Sde
    target: str
    program: str
    conf: Path
    logs: Path
    namespace: str
    trace: bool

    def __post_init__(self) -> None:
        check_namespace(self.namespace)

    def preparation(self) -> dict[str, list[str]]:
        """Return the set-up commands, which run to completion in turn, by the name of their log."""
        return {
            "namespace": ["ip", "netns", "add", self.namespace],
            "loopback": inside(self.namespace, "ip", "link", "set", "lo", "up"),
            "veth_setup": inside(self.namespace, self.sde.install / "bin/veth_setup.sh"),
        }

    def daemons(self) -> dict[str, list[str]]:
        """Return the daemons' commands. They start together: bf_switchd retries until the model answers."""
        common = ("-p", self.program, "-c", self.conf, "--arch", self.target)
        model = ("-f", self.logs / PORT_MAP, "--log-dir", self.logs, *(() if self.trace else ("-q",)))
        switchd = ("--status-port", STATUS_PORT, "--server-listen-local-only", "--", "--background")
        return {
            "tofino-model": inside(self.namespace, self.sde.home / "run_tofino_model.sh", *common, *model),
            "bf_switchd": inside(self.namespace, self.sde.home / "run_switchd.sh", *common, *switchd),
        }

    def commands(self) -> list[list[str]]:
        return [*self.preparation().values(), *self.daemons().values()]

    def environment(self) -> dict[str, str]:
        return {**os.environ, "SDE": str(self.sde.home), "SDE_INSTALL": str(self.sde.install)}

    def missing(self) -> list[str]:
        """Return a message for each thing that the SDE or the build lacks."""
        findings = [*self.sde.check("model", [self.target]), *checks.unusable_paths(self.conf, self.logs)]
        problems = checks.problems(findings)
        if "None" in str(ports := self.logs / PORT_MAP) or len(bytes(ports)) > _LONGEST_MAP_PATH:
            problems.append(
                f"tofino-model does not read {ports}, as that path has `None` in it or over "
                f"{_LONGEST_MAP_PATH} bytes; pass another --logs"
            )
        remedy = f"run `distcache p4 build {self.program} --target {self.target}`"
        try:
            return problems + [
                f"there is no {path}; {remedy}" for path in self._files() if not path.is_file()
            ]
        except (ValueError, LookupError, TypeError):
            return [*problems, f"{self.conf} is damaged; {remedy}"]

    def build_digest(self) -> str:
        digest = hashlib.sha256()
        for path in self._files():
            digest.update(path.read_bytes())
        return digest.hexdigest()

    def _files(self) -> list[Path]:
        """Return the build's files, to check: bf_switchd reports ready even if it could load none of them."""
        if not self.conf.is_file():
            return [self.conf]
        program = json.loads(self.conf.read_bytes())["p4_devices"][0]["p4_programs"][0]
        names = [pipeline[part] for pipeline in program["p4_pipelines"] for part in ("context", "config")]
        return [self.conf, *(self.sde.install / name for name in (program["bfrt-config"], *names))]


def require_root() -> None:
    if sys.platform != "linux" or os.geteuid() != 0:
        raise SetupError("the model needs Linux and root; run this with sudo --preserve-env=SDE,SDE_INSTALL")


def machine_problems(plan: ModelPlan) -> list[str]:
    """Return the reasons for which the model cannot run safely on this machine."""
    findings = checks.machine(plan.sde.install, "model", [plan.target])
    return checks.problems([*findings, checks.huge_pages("problem")])
