"""Decides whether a server may go on with another store, by what that holds. It has no I/O."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from distcache.control import membership
from distcache.core import urls
from distcache.core.errors import ConfigError
from distcache.core.topology import Host, Leaving
from distcache.deploy import drift
from distcache.deploy.layout import DATA, SETTINGS, machine_of
from distcache.deploy.running import Survey
from distcache.deploy.transition import Transition
from distcache.deploy.units import STORE_FILE
from distcache.servers.stores import records

# The log of an empty Redis has a header of about 90 bytes.
_EMPTY_LOG_BYTES = 128
_HOW_TO_MOVE = (
    "To lose nothing, add the new server under another name and remove this one, which moves its keys."
)


@dataclass(frozen=True)
class StoreSample:
    """What a store holds, as ansible/files/sample_store.py reports it."""

    has_keys: bool
    # Some of its keys, in hexadecimal. Only a running Redis lists any.
    keys: list[str] = field(default_factory=list)
    # The same for two URLs exactly if they lead to the same database. It is empty if that is not known.
    identity: str = ""
    is_replica: bool = False


@dataclass(frozen=True)
class Replacement:
    """A server that goes on with another store, or on another machine."""

    server: str
    # The fraction of the cluster's keys that are the server's.
    share: float
    # How data is lost, or nothing.
    loss: str = ""
    # Whether an earlier data folder on the machine has to be set aside.
    starts_empty: bool = False


def candidates(transition: Transition) -> list[Host]:
    """Return the servers with keys whose store may not be the one that they had."""
    running, state = transition.running, transition.running.state
    found = []
    for server in transition.interim.topology.live_servers:
        old, survey = running.nodes.get(server.name), running.surveys.get(machine_of(server))
        if state and isinstance(old, Host) and survey and membership.share_of(state, server.name):
            installed = survey.files.get(store_file(server.name), "").partition(" ")[0]
            if (
                machine_of(old) != machine_of(server)
                or urls.redacted(old.store or "") != urls.redacted(server.store or "")
                or installed not in ("", drift.digest(transition.interim.store_url(server.name)))
                or is_reinstalled(server, survey)
            ):
                found.append(server)
    return found


def store_file(server: str) -> str:
    return str(SETTINGS / "private" / f"shim-{server}" / STORE_FILE)


def is_reinstalled(server: Host, survey: Survey) -> bool:
    """Return whether the machine lacks the data that this server would have left there."""
    return not survey.data.get(f"{'shim' if server.store else 'store'}-{server.name}")


def sample_of_folder(server: Host, survey: Survey) -> StoreSample:
    """Return what is known of a store that the deployment is yet to start."""
    return StoreSample(survey.log_bytes.get(f"store-{server.name}", 0) > _EMPTY_LOG_BYTES)


def judge(transition: Transition, server: Host, new: StoreSample, old: StoreSample | None) -> Replacement:
    """Return what the replacement loses, or raise ConfigError if it must not go ahead.

    `old` is the server's earlier store, if that and its shim still run.
    """
    state, record, name = transition.running.state, transition.running.record, server.name
    assert state is not None
    share = membership.share_of(state, name)
    if old is not None and old.identity and old.identity == new.identity:
        return Replacement(name, share)
    store = urls.redacted(server.store) if server.store else f"{machine_of(server)}:{DATA}/store-{name}"
    if new.is_replica:
        raise ConfigError(f"{name}: {store} is still a replica; promote it first, with REPLICAOF NO ONE")
    # The buckets of a migration to it are its own too.
    incoming = {bucket for each in state.migrations.values() for bucket in each.targets.get(name, ())}
    buckets = [records.bucket_of(bytes.fromhex(key), state.topology.hash_tags) for key in new.keys]
    foreign = [b for b in buckets if b is not None and state.server_buckets[b] != name and b not in incoming]
    if 4 * len(foreign) > len(buckets):
        raise ConfigError(
            f"{name}: {store} holds keys that are not this server's; name its own store, or an empty one"
        )
    is_live = old is not None and old.has_keys
    remedy = f" {_HOW_TO_MOVE}" if is_live else ""
    former = record.former_nodes if record else []
    is_old_copy = not server.store and (name, machine_of(server)) in former
    if name in transition.give_up and (is_old_copy or not new.has_keys):
        loss = f"{name} starts empty, and its keys are lost: {share:.1%} of all.{remedy}"
        return Replacement(name, share, loss, starts_empty=not server.store)
    if not new.has_keys:
        raise ConfigError(
            f"{name}: {store} is empty, so {share:.1%} of the keys would be lost. Give it a store that has "
            f"its data, such as its replica, or accept the loss with --give-up {name}.{remedy}"
        )
    if is_live or is_old_copy:
        why = "while its present store still takes writes" if is_live else "which it once left there"
        loss = f"{name} goes on from the copy in {store}, {why}. Its keys, {share:.1%} of all, lose"
        return Replacement(name, share, f"{loss} the writes that the copy lacks.{remedy}")
    return Replacement(name, share)


def stale_data(transition: Transition, replacements: Sequence[Replacement]) -> dict[str, list[str]]:
    """Return, by machine, the services that must not start from the data of an earlier namesake."""
    running, state = transition.running, transition.running.state
    if state is None:
        return {}
    new = {node.name for node in transition.added}
    # Its buckets have gone to the others, so it returns as a new server.
    given_up = (n for n in running.nodes.values() if isinstance(n, Host) and n.leaving == Leaving.GIVE_UP)
    new |= {server.name for server in given_up if server.name not in state.server_buckets}
    moved = {node.name for _, node in transition.relocated}
    emptied = {each.server for each in replacements if each.starts_empty}
    subjects = {"store": new | emptied, "shim": new | moved, "agent": new | moved}
    found: dict[str, list[str]] = {}
    for service in transition.interim.services:
        survey = running.surveys.get(service.machine)
        if survey and survey.data.get(service.name) and service.subject in subjects.get(service.role, ()):
            found.setdefault(service.machine, []).append(service.name)
    return found
