"""A command's end of a recording: it starts one in a lab's switches, keeps it alive, and reads it."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any

from distcache.core.errors import UnavailableError
from distcache.core.protocol.messages import Recorded, UnknownMethodError
from distcache.core.protocol.services import LAB_SWITCHES, LabSwitchesService
from distcache.core.runtime import rpc
from distcache.core.runtime.tcp import Tcp
from distcache.lab.record import LabRecord

RENEW_SECONDS = 1.0
# The first trace of a program has to compile it.
START_SECONDS = 300.0


@contextmanager
def recording(
    lab: LabRecord, start: Callable[[LabSwitchesService], Coroutine[Any, Any, int]]
) -> Iterator[Callable[[], Recorded]]:
    """Record during the block, and yield the function that takes what has been recorded so far.

    A thread renews the lease, so the block may wait for a slow pipe or a reply.
    """
    address = str(lab.switches_address)
    switches, ended = rpc.stub(Tcp(), LAB_SWITCHES, address), threading.Event()
    try:
        number = asyncio.run(start(rpc.stub(Tcp(), LAB_SWITCHES, address, START_SECONDS)))
    except UnknownMethodError:
        raise UnavailableError(
            "this lab's switches are of an earlier release; run `distcache lab down` and `distcache lab up`"
        ) from None

    def renew() -> None:
        # The next read reports a failure.
        while not ended.wait(RENEW_SECONDS):
            asyncio.run(rpc.or_none(switches.renew_recording(number)))

    threading.Thread(target=renew, name="lease", daemon=True).start()
    try:
        yield lambda: asyncio.run(switches.read_recording(number))
    finally:
        ended.set()
        asyncio.run(rpc.or_none(switches.stop_recording(number)))
