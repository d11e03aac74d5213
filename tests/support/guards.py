"""Removes one of the product's guards, to show that the simulation notices.

Each function takes pytest's `monkeypatch`, and may return the P4 programs to run in place of the real ones.
"""

import functools
import tempfile
from pathlib import Path

from distcache.agents import daemon as agent_daemon
from distcache.clients import fast_path
from distcache.control import buckets, recovery
from distcache.control.failure_detector import FailureDetector
from distcache.control.supervisor import Supervisor
from distcache.core.protocol import slots
from distcache.core.protocol.messages import Layer
from distcache.servers import shim
from distcache.servers.coherence.key_state import CachedKey
from distcache.servers.coherence.two_phase import Coherence
from distcache.servers.migration.source import MigrationSource
from distcache.servers.migration.target import MigrationTarget
from distcache.servers.stores import engine
from distcache.tofino.soft import compile_program
from distcache.verify.simulation import runner, shapes
from support.packets import mutate


@functools.cache
def _spine_without_version_fence():
    with tempfile.TemporaryDirectory() as folder:
        source = mutate(Path(folder), "spine", "features/cache.p4", r" && current\.stamp < [\w.]+", "")
        return compile_program(source, {"CACHE_SLOTS": shapes.SLOTS})


def version_fence(_):
    return lambda name: _spine_without_version_fence() if name == "spine" else runner.program(name)


def invalidation(patch):
    patch.setattr(Coherence, "write", lambda self, _, request, now: self._out.commands.append(request))


def holder_registration(patch):
    """The shim fills a copy, and does not keep it among those to invalidate."""
    fill = Coherence.filled

    def fill_and_forget(self, command, result, now):
        fill(self, command, result, now)
        if (cached := self.directory.get(command.digest)) is not None and len(cached.holders) > 1:
            cached.holders.popitem()

    patch.setattr(Coherence, "filled", fill_and_forget)


def coherence_of_extra_copies(patch):
    """From its first invalidation on, the shim keeps only one spine's copy of a key coherent."""
    invalidate = CachedKey.begin_invalidation

    def invalidate_one_spine(self):
        in_spines = [holder for holder in self.holders if holder.cache.layer == Layer.SPINE]
        for holder in in_spines:
            if holder.cache != in_spines[0].cache:
                del self.holders[holder]
        return invalidate(self)

    patch.setattr(CachedKey, "begin_invalidation", invalidate_one_spine)


def purge_after_a_restart(patch):
    patch.setattr(shim.Shim, "_require_purges", lambda *_: None)


def write_deduplication(patch):
    patch.setattr(engine, "is_repeat", lambda *_: False)


def epochs(patch):
    for module in (shim, agent_daemon):
        patch.setattr(module, "check_successor", lambda *_: None)


def fence_before_the_remap(patch):
    patch.setattr(Supervisor, "_is_fenced_at_leaves", lambda *_: True)


def noting_writes_during_a_migration(patch):
    patch.setattr(MigrationSource, "note_writes", lambda *_: None)


def chain_of_batches(patch):
    """The target takes a batch although its store has lost those before it."""
    patch.setattr(engine, "follows_last", lambda *_: True)


def receipt_of_the_sealed_copy(patch):
    patch.setattr(FailureDetector, "receipt", lambda *_: 0)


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
