"""The gRPC connection that both drivers use: its options, its deadlines and the meaning of its errors."""

from __future__ import annotations

import os
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto

import grpc

from distcache.tofino.bfrt import messages
from distcache.tofino.bfrt.inbox import Inbox
from distcache.tofino.bfrt.losses import Loss
from distcache.tofino.bfrt.messages import Message
from distcache.tofino.bfrt.schema import Schema, Table, parse_schema
from distcache.tofino.bfrt.status import CODES
from distcache.tofino.driver import BatchError, Code, DisconnectedError, DriverError, Failure

# There is no keepalive: bf_switchd has gRPC's default policy, which hangs up on a client that pings
# more than once in five minutes. Deadlines find a silent switch.
_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    # A new connection must not inherit the back-off of one that failed.
    ("grpc.use_local_subchannel_pool", 1),
    # The configuration holds the program's binary, and a whole table comes as one message.
    ("grpc.max_receive_message_length", -1),
    # The errors of a batch come in a trailer, whose default limit is 8 KiB.
    ("grpc.max_metadata_size", 16 << 20),
    # A read's answer goes straight to its caller, and not through the channel's own thread.
    ("SingleThreadedUnaryStream", 1),
)

# A thread that waits for a stream's next message wakes ten times a second, only to look for signals.
# It is notified of each message anyway. grpcio has no option for this, and may drop the constant.
if hasattr(_waits := sys.modules.get("grpc._common"), "MAXIMUM_WAIT_TIMEOUT"):
    vars(_waits)["MAXIMUM_WAIT_TIMEOUT"] = 10.0

# Time allowed for each entry of a whole table, on top of the deadline of one call.
_SECONDS_PER_ENTRY = 0.0005

# With these, the switch refuses a request as a whole and the connection is still good.
_REFUSALS = (grpc.StatusCode.UNIMPLEMENTED, grpc.StatusCode.RESOURCE_EXHAUSTED)


class Step(Enum):
    """The kinds of RPC, in the order of a connection. A status code's meaning depends on which has failed."""

    SUBSCRIBE = auto()
    GET_CONFIG = auto()
    BIND = auto()
    REQUEST = auto()


# From the source of bf_switchd's server, which the software switch follows.
_LOSSES = {
    (Step.SUBSCRIBE, grpc.StatusCode.UNAVAILABLE): Loss.UNREACHABLE,
    (Step.SUBSCRIBE, grpc.StatusCode.INVALID_ARGUMENT): Loss.SAME_ID,
    (Step.SUBSCRIBE, grpc.StatusCode.RESOURCE_EXHAUSTED): Loss.NO_SESSION,
    (Step.SUBSCRIBE, grpc.StatusCode.UNIMPLEMENTED): Loss.NOT_BF_RUNTIME,
    (Step.GET_CONFIG, grpc.StatusCode.NOT_FOUND): Loss.NO_BUILD,
    (Step.GET_CONFIG, grpc.StatusCode.UNKNOWN): Loss.NO_DEVICE,
    (Step.BIND, grpc.StatusCode.ALREADY_EXISTS): Loss.TAKEN,
    (Step.BIND, grpc.StatusCode.NOT_FOUND): Loss.RELOADED,
    (Step.REQUEST, grpc.StatusCode.NOT_FOUND): Loss.RESTARTED,
    (Step.REQUEST, grpc.StatusCode.UNKNOWN): Loss.RESTARTED,
    (Step.REQUEST, grpc.StatusCode.INVALID_ARGUMENT): Loss.NO_SESSION,
}
_LOSSES_AT_ANY_STEP = {
    grpc.StatusCode.UNAVAILABLE: Loss.DROPPED,
    grpc.StatusCode.CANCELLED: Loss.DROPPED,
    grpc.StatusCode.DEADLINE_EXCEEDED: Loss.SILENT,
}


class Link:
    """A gRPC channel to one switch. Once it is lost, every later call raises DisconnectedError."""

    def __init__(self, address: str, device: int, timeout: float) -> None:
        self.address = address
        self.device = device
        self.timeout = timeout
        # bf_switchd routes digests by 24 bits of the id. A random one avoids a dead client's.
        self.client_id = random.SystemRandom().randrange(1 << 8, 1 << 24)
        self.inbox = Inbox()
        self._one_call = threading.Lock()
        # gRPC reads this for its first channel. It would log a lost connection, which a `Loss` explains.
        os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
        self.channel = grpc.insecure_channel(address, options=_OPTIONS)

    def lost(self, loss: Loss, detail: str = "") -> DisconnectedError:
        """End the connection and return the error to raise, which has the first reason that was given."""
        return self.inbox.end(loss.of(f"the switch at {self.address}", detail))

    def is_up(self) -> bool:
        return not self.inbox.ended

    def scan_timeout(self, table: Table) -> float:
        return self.timeout + table.size * _SECONDS_PER_ENTRY

    def sync_metadata(self) -> list[tuple[str, str]]:
        """Return call metadata that gives bf_switchd a longer deadline for a sync than the driver's own.

        bf_switchd reports a sync that timed out as a success, so the driver must time out first. It also
        compares the nanoseconds separately from the seconds, and gives up at once if they are few.
        """
        return [("deadline_sec", str(int(self.timeout) + 1)), ("deadline_nsec", "999999999")]

    @contextmanager
    def call(self, step: Step = Step.REQUEST) -> Iterator[None]:
        """Make one RPC while no other is under way, and turn its failure into the driver's errors.

        bf_switchd serves all calls of a client in one session, whose batch has no lock. Reads join that
        batch too. A call that misses its deadline ends the connection, so nobody waits here for longer.
        """
        with self._one_call:
            self.inbox.check()
            try:
                yield
            except grpc.RpcError as error:
                raise self._translate(step, error) from None
            except ValueError:
                self.inbox.check()  # grpcio raises this when another thread has closed the channel.
                raise

    def follow(self, stream: Iterator[Message], on_digest: Callable[[Message], None]) -> Iterator[Message]:
        """Read the stream to its end, yielding only the answer to the subscription."""
        has_subscribed = False
        try:
            for message in stream:
                update = message.WhichOneof("update")
                if update == "digest":
                    on_digest(message.digest)  # No acknowledgement: one would end the stream.
                elif update == "subscribe":
                    has_subscribed = True
                    if (status := message.subscribe.status).code:
                        self.lost(Loss.UNEXPECTED, f"it refused the subscription: {status.message}")
                    yield message
                elif update == "set_forwarding_pipeline_config_response":
                    self.lost(Loss.RELOADED)
        except grpc.RpcError as error:
            if not has_subscribed:
                self._lost_at(Step.SUBSCRIBE, error)
        except DriverError as error:
            self.lost(Loss.OTHER_SCHEMA, str(error))
        finally:
            self.lost(Loss.DROPPED)

    def choose_program(self, config: Message) -> tuple[str, Schema]:
        """Return the running program's name and schema, from a GetForwardingPipelineConfigResponse."""
        programs = config.config
        # Without a program, bf_switchd serves its fixed tables under this name.
        if not programs or programs[0].p4_name == "$SHARED":
            raise self.lost(Loss.NO_PROGRAM)
        if len(programs) > 1:
            names = ", ".join(one.p4_name for one in programs)
            raise DriverError(f"the switch at {self.address} runs several programs ({names}); load only one")
        return programs[0].p4_name, parse_schema(
            programs[0].bfruntime_info, config.non_p4_config.bfruntime_info
        )

    def _translate(self, step: Step, error: grpc.RpcError) -> DriverError:
        if error.code() is grpc.StatusCode.UNKNOWN and (failures := _item_failures(error)):
            return BatchError(failures)
        if error.code() in _REFUSALS:
            code = CODES[error.code().value[0]]
            return DriverError(
                f"the switch at {self.address} refuses the request: {error.details()}; "
                + ("stop other BF Runtime clients" if code is Code.RESOURCE_EXHAUSTED else code.remedy)
            )
        return self._lost_at(step, error)

    def _lost_at(self, step: Step, error: grpc.RpcError) -> DisconnectedError:
        loss = _LOSSES.get((step, error.code())) or _LOSSES_AT_ANY_STEP.get(error.code())
        if loss is None:
            return self.lost(Loss.UNEXPECTED, f"{error.code().name}: {error.details()}")
        return self.lost(loss, f"device {self.device}" if loss is Loss.NO_DEVICE else "")


def _item_failures(error: grpc.RpcError) -> dict[int, Failure]:
    """Read a batch's failures from the error's trailer, which has a detail for each item up to the last."""
    failures = {}
    trailers: Message = error.trailing_metadata() or ()
    for name, value in trailers:
        if name == messages.DETAILS_KEY:
            for position, detail in enumerate(messages.Status.FromString(value).details):
                item = messages.Error.FromString(detail.value)
                if item.canonical_code:
                    failures[position] = Failure(CODES.get(item.canonical_code, Code.OTHER), item.message)
    return failures
