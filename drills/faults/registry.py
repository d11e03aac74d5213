"""The faults that are in force on one machine: a folder with a file from each holder.

On a deployment it runs as a program, given the folder. It first heals the faults whose numbers follow.
"""

from __future__ import annotations

import fcntl
import json
import os
import sys
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from distcache.core import files
from distcache.core.errors import DistCacheError, UnavailableError
from distcache.core.runtime import processes

FORMAT_VERSION = 1
_HEALING_SECONDS = 50.0


class HeldFault(NamedTuple):
    """A fault that is in force. The names of the fields are JSON keys."""

    # Its holder's process id.
    number: int
    fault: str
    seconds: float


@contextmanager
def listed(folder: Path, fault: str, resources: Sequence[Sequence[str]]) -> Iterator[None]:
    """List this process as the holder of the fault, during the block. Raise if another has its victim."""
    folder.mkdir(exist_ok=True)
    with ExitStack() as locks:
        for resource in resources:
            lock = locks.enter_context((folder / f"{' '.join(resource)}.lock").open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UnavailableError("another fault has that victim; see `distcache fault list`") from None
        with _entry(folder, fault):
            yield


@contextmanager
def _entry(folder: Path, fault: str) -> Iterator[None]:
    path = folder / f"{os.getpid()}.json"
    fields = {"holder": processes.Process.of(os.getpid()), "fault": fault, "since": time.time()}
    files.save_state(path, FORMAT_VERSION, fields)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def held(folder: Path) -> list[HeldFault]:
    return list(_holders(folder).values())


def heal(folder: Path, numbers: Collection[int]) -> None:
    """Have these holders heal their faults, and wait until they have."""
    holders = _holders(folder)
    if slow := processes.terminate([one for one in holders if one.pid in numbers], _HEALING_SECONDS):
        raise UnavailableError(f"it is still so that {holders[slow[0]].fault}; its holder keeps trying")


def _holders(folder: Path) -> dict[processes.Process, HeldFault]:
    found = {}
    for path in sorted(folder.glob("*.json")):
        fields = files.load_state(path, FORMAT_VERSION)
        if fields is not None and (holder := processes.Process(*fields["holder"])).alive:
            found[holder] = HeldFault(holder.pid, fields["fault"], round(time.time() - fields["since"], 1))
    return found


if __name__ == "__main__":
    try:
        heal(Path(sys.argv[1]), [int(number) for number in sys.argv[2:]])
        print(json.dumps(held(Path(sys.argv[1]))))
    except DistCacheError as error:
        sys.exit(f"problem: {error}")
