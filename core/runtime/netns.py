"""Enters named network namespaces, to open sockets or start processes there. Those stay in the namespace."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distcache.core.errors import SetupError

DIRECTORY = Path("/run/netns")
_CLONE_NEWNET = 0x40000000


@contextmanager
def entered(name: str | None) -> Iterator[None]:
    """Move this thread into a namespace of `ip netns` for the block. With None, it stays where it is."""
    with ExitStack() as stack:
        if name is not None:
            try:
                home = stack.enter_context(Path("/proc/thread-self/ns/net").open("rb"))
                with (DIRECTORY / name).open("rb") as target:
                    _join(target.fileno())
            except OSError as error:
                raise SetupError(f"cannot enter the network namespace {name}: {error.strerror}") from None
            stack.callback(_join, home.fileno())
        yield


def _join(descriptor: int) -> None:
    # os.setns came with Python 3.12.
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
