"""Plans a run of deploy.yml with plain Ansible. The playbook runs this on the operator's machine."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distcache.core.errors import ConfigError, DistCacheError
from distcache.core.topology.changes import removed_servers
from distcache.deploy import arrangement, prepare, record, replacements, running, transition, wheels
from distcache.deploy.layout import RECORD
from distcache.deploy.running import Survey
from distcache.deploy.transition import Options, Transition
from distcache.deploy.units import MachineFacts


def plans(
    file: Path, surveys: Mapping[str, Survey], facts: dict[str, MachineFacts], dry: bool
) -> dict[str, Any]:
    """Return the playbook's variable `plans`, or refuse a change that takes more steps than it has."""
    written = arrangement.resolve(file)
    if facts.keys() != written.machines.keys():
        raise ConfigError(f"the inventory is not that of {file}; make it again, and do not use --limit")
    cluster = running.interpret(written, arrangement.local_record(written), surveys)
    wanted = arrangement.resolve(file, cluster.topology, cluster.bfrt_ports, pinned=True)
    if cluster.state and removed_servers(cluster.state.topology, wanted.topology):
        raise _refusal("removes a server")
    way = transition.decide(cluster, wanted, Options(), {})
    _check(way)
    secrets = (
        prepare.scratch_copy(wanted.secrets, wheels.cache().with_name("dry-run")) if dry else wanted.secrets
    )
    made = prepare.plans(wanted, facts, secrets)
    record.save(secrets, saved := record.successor(cluster.record, way.record(wanted), time.time()))
    return {**made, "record": {"path": str(RECORD), "mode": "0600", "content": saved.text()}}


def _check(way: Transition) -> None:
    if way.changes_controllers:
        raise _refusal("changes the controllers")
    if way.spines_to_drain:
        raise _refusal("removes a spine that is in service")
    if way.relocated or replacements.candidates(way) or any(move.given_up for move in way.moves):
        raise _refusal("replaces a node or a store, or gives a server up")
    if replacements.stale_data(way, []):
        raise _refusal("adds a node to a machine that has earlier data of it")


def _refusal(change: str) -> ConfigError:
    return ConfigError(f"the file {change}, which the playbook cannot do alone; run `distcache deploy`")


if __name__ == "__main__":
    request = json.load(sys.stdin)
    try:
        found = {name: Survey(**fields) for name, fields in request["surveys"].items()}
        everywhere = {name: MachineFacts(**fields) for name, fields in request["facts"].items()}
        print(json.dumps(plans(Path(sys.argv[1]), found, everywhere, request["dry"])))
    except (DistCacheError, OSError) as error:
        sys.exit(f"problem: {error}")
