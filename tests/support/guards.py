"""Removes one of the product's guards, to show that the simulation notices.

Each function takes pytest's `monkeypatch`, and may return the P4 programs to run in place of the real ones.
"""

import functools
import tempfile
from dataclasses import replace
from pathlib import Path

from distcache.agents import daemon as agent_daemon
from distcache.clients import fast_path
from distcache.control import buckets, recovery
from distcache.control.client_leases import ClientLeases
from distcache.control.failure_detector import FailureDetector
from distcache.core.protocol import slots
from distcache.core.protocol.wire import READ_OPS
from distcache.servers import shim
from distcache.servers.coherence import store_first
from distcache.servers.coherence.purges import Purges
from distcache.servers.coherence.store_first import StoreFirst
from distcache.servers.coherence.store_first_key import Replacement, StoreFirstKey
from distcache.servers.coherence.two_phase import TwoPhase
from distcache.servers.migration.source import MigrationSource
from distcache.servers.migration.target import MigrationTarget
from distcache.servers.responder import Responder
from distcache.servers.stores import engine
from distcache.tofino.soft import compile_program
from distcache.verify.simulation import runner, shapes
from support.packets import mutate


@functools.cache
def _mutant(program, feature, pattern, replacement):
    with tempfile.TemporaryDirectory() as folder:
        source = mutate(Path(folder), program, f"features/{feature}.p4", pattern, replacement)
        return compile_program(source, {"CACHE_SLOTS": shapes.SLOTS})


def _programs_with(programs, *mutation):
    return lambda name: _mutant(name, *mutation) if name in programs else runner.program(name)


def version_fence(_):
    return _programs_with(["spine"], "cache", r" && current\.stamp < [\w.]+", "")


def invalidating_the_leaf_on_the_way_up(_):
    """The leaf keeps its old value until the INSTALL comes down from the spine."""
    return _programs_with(
        ["storage_leaf", "leaf"], "cache", r"\(true, TASK_INVALIDATE\): invalidate\(\);", ""
    )


def invalid_stamp_on_the_way_up(_):
    """A REPLACE leaves its valid stamp, and so its own length, over the old value."""
    return _programs_with(["storage_leaf", "leaf"], "cache", r" & STAMP_VERSION_MASK", "")


def coherence(patch):
    """A write goes to the store, and no switch hears of it."""
    for protocol in (StoreFirst, TwoPhase):
        patch.setattr(protocol, "_write", lambda self, _, request, *__: self._out.commands.append(request))


def withholding_replies(patch):
    patch.setattr(Responder, "withhold", lambda *_: None)


def withholding_reads(patch):
    """A read that reaches the shim gets the store's value at once."""
    submit = StoreFirst.submit

    def read_the_store(self, cached, request, now):
        return (
            self._out.commands.append(request)
            if request.op in READ_OPS
            else submit(self, cached, request, now)
        )

    patch.setattr(StoreFirst, "submit", read_the_store)


def holding_back_reads_before_a_purge(patch):
    patch.setattr(Purges, "hold_back_reads", lambda *_: False)


def declining_keys_before_a_purge(patch):
    """A purged cache may have a key again, while another has yet to be purged of it."""
    register = shim.Shim.register

    def register_regardless(self, *arguments):
        with patch.context() as inside:
            holding_back_reads_before_a_purge(inside)
            return register(self, *arguments)

    patch.setattr(shim.Shim, "register", register_regardless)


def holder_registration(patch):
    """The shim fills a copy, and does not keep it among those to replace."""
    content_round = StoreFirstKey.content_round

    def send_and_forget(self, *arguments):
        round_ = content_round(self, *arguments)
        if len(self.holders) > 1:
            self.remove(self.holders.popitem()[0])
        return round_

    patch.setattr(StoreFirstKey, "content_round", send_and_forget)


def invalidating_extra_copies_first(patch):
    """The copies that the REPLACE does not visit keep the old value until after the commit."""

    def replacement(result, began, content, takers, stale, path):
        return Replacement(result, began, content, takers, stale & path if path else stale, path)

    patch.setattr(store_first, "Replacement", replacement)


def purge_after_a_restart(patch):
    patch.setattr(shim.Shim, "_require_purges", lambda *_: None)


def write_deduplication(patch):
    patch.setattr(engine, "is_repeat", lambda *_: False)


def epochs(patch):
    for module in (shim, agent_daemon):
        patch.setattr(module, "check_successor", lambda *_: None)


def fence_before_the_remap(patch):
    patch.setattr(FailureDetector, "clients_have_followed", lambda *_: True)


def end_of_a_lease(_):
    """A client leaf's lease lasts until its agent ends it."""
    with tempfile.TemporaryDirectory() as folder:
        source = mutate(
            Path(folder), "client_leaf", "features/bypass.p4", r"timestamp - start < length", "true"
        )
        leaf = compile_program(source, {"TUNNELS": 1})
    return lambda name: leaf if name == "client_leaf" else runner.program(name, tunnels=True)


def waiting_for_the_leases(patch):
    patch.setattr(ClientLeases, "have_followed", lambda *_: True)
    return functools.partial(runner.program, tunnels=True)


def noting_writes_during_a_migration(patch):
    patch.setattr(MigrationSource, "note_writes", lambda *_: None)


def chain_of_batches(patch):
    """The target takes a batch although its store has lost those before it."""
    patch.setattr(engine, "follows_last", lambda *_: True)


def receipt_of_the_sealed_copy(patch):
    health = FailureDetector.health
    patch.setattr(FailureDetector, "health", lambda *arguments: replace(health(*arguments), receipt=0))


def clearing_an_earlier_copy(patch):
    patch.setattr(MigrationTarget, "_clear", lambda *_, **__: iter(()))


def learning_the_placement(patch):
    """A controller that has lost its state deals the buckets anew, and the shims let it."""
    patch.setattr(recovery, "_owners", lambda _, __, shims: buckets.to_servers(shims))
    patch.setattr(shim.Shim, "check", lambda *_: None)


def deadline_in_the_envelope(patch):
    patch.setattr(slots.Envelope, "is_expired", lambda *_: False)


def digest_in_the_envelope(patch):
    patch.setattr(slots.Envelope, "join", lambda self, parts: self.head + b"".join(parts))


def new_number_for_each_read(patch):
    """The blocking client's fast path gives all of its reads one client number."""
    create = fast_path.SingleReader.__init__

    def create_with_one_number(self, *arguments):
        create(self, *arguments)
        number = next(self._numbers)
        self._numbers = iter(lambda: number, None)

    patch.setattr(fast_path.SingleReader, "__init__", create_with_one_number)
