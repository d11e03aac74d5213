"""Copies the frames of one of a lab's links to a pcap file."""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import BinaryIO

from distcache.lab.record import LabRecord
from distcache.lab.recording.reader import recording
from distcache.tofino.soft.recorders import PCAP_HEADER, pcap_record_ends

POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Limits:
    """When a capture ends: after so many frames or seconds, or once `stop` is set."""

    count: int | None
    seconds: float | None
    stop: threading.Event


@dataclass
class Tally:
    """What a capture has kept and missed. The fields are JSON keys of `distcache capture`."""

    frames: int = 0
    # The frames that passed while the switch's buffer was full. They were forwarded all the same.
    dropped: int = 0


def capture(
    lab: LabRecord,
    switch: str,
    port: int,
    open_file: Callable[[], AbstractContextManager[BinaryIO]],
    limits: Limits,
) -> Tally:
    """Capture at a device port. The file is opened once frames are being recorded.

    The capture also ends when the reader of a pipe has gone.
    """
    tally = Tally()
    with (
        recording(lab, lambda switches: switches.start_capture(switch, port)) as read,
        suppress(BrokenPipeError),
        open_file() as file,
    ):
        deadline = time.monotonic() + (math.inf if limits.seconds is None else limits.seconds)
        file.write(PCAP_HEADER)
        file.flush()
        is_last = False
        while not is_last:
            is_last = limits.stop.is_set() or time.monotonic() >= deadline
            recorded = read()
            room = None if limits.count is None else limits.count - tally.frames
            ends = list(itertools.islice(pcap_record_ends(recorded.data), room))
            file.write(recorded.data[: ends[-1] if ends else 0])
            file.flush()
            tally.frames += len(ends)
            # A buffer fills from its start, so the latest drops all came after its last frame.
            if tally.frames == limits.count:
                break
            tally.dropped = recorded.dropped
            if not is_last:
                time.sleep(max(0.0, min(POLL_SECONDS, deadline - time.monotonic())))
    return tally
