"""The ways in which a driver loses its switch, in words for an operator.

They reach `status`, a drill's timeline and an agent's log. The server's own text is left out: it differs
between bf_switchd and the software switch, and its client ids would make each retry look like a new problem.
"""

from __future__ import annotations

from enum import Enum


class Loss(Enum):
    """What happened, and what to do about it. Each completes "the switch at ADDRESS ..."."""

    UNREACHABLE = (
        "is unreachable or not ready: it is off, or its driver is down or still starting; "
        "if this lasts, check its power, that address and the driver's log"
    )
    DROPPED = (
        "has dropped the connection: it has restarted or lost power, or its driver has died; "
        "if it does not return, check its power and the driver's log"
    )
    SILENT = (
        "did not answer in time: its driver hangs or is overloaded, or the way to it is cut; "
        "if this lasts, restart the driver, which resets the chip"
    )
    RESTARTED = "has restarted, and forgotten this connection; if nobody restarted it, read the driver's log"
    RELOADED = (
        "is loading another pipeline, which another BF Runtime client has sent; "
        "if nobody meant to, stop that client and restart the driver"
    )
    TAKEN = (
        "is bound by another client, such as a second agent or a test; "
        "stop that client, or restart the driver if there is none"
    )
    NO_PROGRAM = (
        "runs no P4 program yet; if this lasts, read bf_drivers.log and check the paths in the conf file"
    )
    NO_BUILD = "can no longer read the files of its program; build it again, and restart the driver"
    NO_DEVICE = "has no such device; the driver's log says why it has not added the chip"
    NO_SESSION = "has no room for another client; stop other BF Runtime clients, or restart the driver"
    SAME_ID = "has another client with the id that this one drew; connect again, which draws a new one"
    NOT_BF_RUNTIME = "is a gRPC server without BF Runtime; check that address and its port"
    OTHER_SCHEMA = "sent a digest that its own schema lacks; restart the driver, so that it loads one build"
    CLOSED = "is no longer connected, as this client has closed the connection; connect again"
    UNEXPECTED = "failed in an unexpected way; read the driver's log, and report it with `distcache doctor`"

    def of(self, switch: str, detail: str = "") -> str:
        """Return the message about this switch. A detail follows in parentheses."""
        return f"{switch} {self.value}" + (f" ({detail})" if detail else "")
