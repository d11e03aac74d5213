"""Names a workload's keys under a random prefix, so that a run touches nobody else's keys."""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from typing import TypeVar

from distcache.clients.workloads.traces import Request
from distcache.core.protocol import wire

T = TypeVar("T")


def for_ranks(ranks: Sequence[int], key_bytes: int) -> list[bytes]:
    """Return a key for each rank. Equal ranks get the same key."""
    names = _names({rank: (rank, key_bytes) for rank in set(ranks)})
    return [names[rank] for rank in ranks]


def renamed(requests: Sequence[Request]) -> list[Request]:
    """Return a trace's requests on new keys. Each key keeps its length, if the new name fits in that."""
    lengths = {one.key: min(one.key_bytes or len(one.key), wire.MAX_KEY) for one in requests}
    names = _names({key: (number, lengths[key]) for number, key in enumerate(lengths)})
    replacements = {one: one._replace(key=names[one.key]) for one in set(requests)}
    return [replacements[one] for one in requests]


def _names(numbers_and_lengths: Mapping[T, tuple[int, int]]) -> dict[T, bytes]:
    prefix = b"~%b:" % secrets.token_urlsafe(6).encode()
    return {
        key: prefix + (b"%d" % number).zfill(length - len(prefix))
        for key, (number, length) in numbers_and_lengths.items()
    }
