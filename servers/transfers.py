"""Answers the uploads and downloads of fragments, for values and for the replies to calls. No I/O."""

from __future__ import annotations

from distcache.core.protocol import calls, fragments
from distcache.core.protocol.wire import Op, Packet
from distcache.servers.outbox import Outbox
from distcache.servers.reassembly import ReassemblyBuffer

# A call's reply is read only as fast as the application takes it, so it is kept longer than a value.
MAX_REPLY_BYTES = 2 * calls.MAX_REPLY_BYTES
KEEP_REPLY_SECONDS = 30.0


class Transfers:
    """A call's reply moves among the values once its last fragment has been sent, to make room for others."""

    def __init__(self, out: Outbox) -> None:
        self.values = ReassemblyBuffer()
        self.replies = ReassemblyBuffer(MAX_REPLY_BYTES, KEEP_REPLY_SECONDS)
        self._out = out

    @property
    def size(self) -> int:
        return self.values.size + self.replies.size

    @property
    def wake_at(self) -> float:
        return min(self.values.wake_at, self.replies.wake_at)

    def tick(self, now: float) -> None:
        self.values.tick(now)
        self.replies.tick(now)

    def receive(self, request: Packet, now: float) -> Packet | None:
        """Answer the upload or download of a fragment, or return the request that a commit completes."""
        is_download = request.op == Op.DOWNLOAD
        label, number, fragment = fragments.unpack(
            request.value, MAX_REPLY_BYTES if is_download else calls.MAX_BYTES
        )
        self._out.counters["pieces"] += request.op != Op.COMMIT
        if request.op == Op.UPLOAD:
            self.values.put_fragment(label, number, fragment, now)
            self._out.answer(request, b"")
        elif is_download and (reply := self.replies.get(label, now)) is not None:
            self._out.answer(request, fragments.fragment(reply, number))
            if number == label.fragments - 1 and label.length <= calls.MAX_BYTES:
                self.replies.remove(label)
                self.values.put(reply, now, label)
        elif (value := self.values.get(label, now)) is None:
            self._out.counters["lost_transfers"] += 1
            self._out.answer(request, None)
        elif is_download:
            self._out.answer(request, fragments.fragment(value, number))
        else:
            return request._replace(op=number, value=value)
        return None
