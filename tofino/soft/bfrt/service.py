"""Implements BF Runtime's five RPCs, with bf_switchd's order of set-up and its way of reporting errors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import grpc

from distcache.tofino.bfrt import messages
from distcache.tofino.bfrt.messages import Message, UpdateType
from distcache.tofino.bfrt.status import NUMBERS, RefusedError, invalid, not_found, unimplemented
from distcache.tofino.driver import Code, Failure
from distcache.tofino.soft.bfrt import entities
from distcache.tofino.soft.bfrt.device import Device
from distcache.tofino.soft.bfrt.session import Session
from distcache.tofino.soft.errors import SwitchDownError
from distcache.tofino.soft.switch import Switch

_STATUS_CODES = {status.value[0]: status for status in grpc.StatusCode}


class Service:
    """The gRPC handlers of one software switch."""

    def __init__(self, switch: Switch) -> None:
        self._switch = switch

    def handler(self) -> grpc.GenericRpcHandler:
        def method(arity: Any, behaviour: Any, request: Any) -> Any:
            return arity(behaviour, request.FromString, lambda response: response.SerializeToString())

        unary = grpc.unary_unary_rpc_method_handler
        methods = {
            "Write": method(unary, self._write, messages.WriteRequest),
            "Read": method(grpc.unary_stream_rpc_method_handler, self._read, messages.ReadRequest),
            "GetForwardingPipelineConfig": method(unary, self._get_config, messages.GetConfigRequest),
            "SetForwardingPipelineConfig": method(unary, self._set_config, messages.SetConfigRequest),
            "StreamChannel": method(
                grpc.stream_stream_rpc_method_handler, self._stream, messages.StreamMessageRequest
            ),
        }
        return grpc.method_handlers_generic_handler(messages.SERVICE, methods)

    @contextmanager
    def _device(self, context: grpc.ServicerContext) -> Iterator[Device]:
        """Yield the switch's device, and fail the whole RPC if the block raises a refusal."""
        try:
            yield Device.of(self._switch)
        except SwitchDownError as error:
            context.abort(grpc.StatusCode.UNAVAILABLE, str(error))
        except RefusedError as error:
            context.abort(_STATUS_CODES[NUMBERS[error.failure.code]], error.failure.message)

    def _stream(self, requests: Iterator[Message], context: grpc.ServicerContext) -> Iterator[Message]:
        for request in requests:
            with self._device(context) as device:
                if request.HasField("subscribe"):
                    wants_digests = request.subscribe.notifications.enable_learn_notifications
                    session = Session(device, request.client_id, wants_digests)
                    yield from session.responses(requests)
                    if not session.acknowledged:
                        return
                elif not request.HasField("digest_ack"):
                    continue
                raise unimplemented("digests are not to be acknowledged")

    def _get_config(self, request: Message, context: grpc.ServicerContext) -> Message:
        with self._device(context) as device:
            if request.device_id != 0:
                raise RefusedError(Code.OTHER, f"there is no device {request.device_id}")
            response = messages.GetConfigResponse()
            response.config.add(p4_name=device.program, bfruntime_info=device.program_json)
            response.non_p4_config.bfruntime_info = device.fixed_json
            return response

    def _set_config(self, request: Message, context: grpc.ServicerContext) -> Message:
        with self._device(context) as device:
            if request.action != messages.BIND:
                raise unimplemented("the software switch runs the program that it was started with")
            session = device.clients.get(request.client_id)
            if not isinstance(session, Session):
                raise RefusedError(
                    Code.UNAVAILABLE, "this client has not subscribed since the switch started"
                )
            if len(request.config) != 1:
                raise invalid("a bind names exactly one program")
            _check_program(device, request.device_id, request.config[0].p4_name)
            session.bind()
            return messages.SetConfigResponse()

    def _write(self, request: Message, context: grpc.ServicerContext) -> Message:
        with self._device(context) as device:
            _check_client(device, request)
            _check_deadline(context)
            if request.atomicity != messages.CONTINUE_ON_ERROR:
                raise unimplemented("the only atomicity is CONTINUE_ON_ERROR")
            pipe, updates = request.target.pipe_id, request.updates
            failures = device.run_batch(lambda update: entities.write_update(device, update, pipe), updates)
        response = messages.WriteResponse()
        if _flag(context, "error_in_resp"):
            if _flag(context, "ignore_not_found"):
                failures = {
                    position: failure
                    for position, failure in failures.items()
                    if failure.code is not Code.NOT_FOUND or updates[position].type != UpdateType.DELETE
                }
            response.status.extend(_errors(failures, len(updates)))
        _report(context, failures, "Write Error Status")
        return response

    def _read(self, request: Message, context: grpc.ServicerContext) -> Iterator[Message]:
        response = messages.ReadResponse()
        with self._device(context) as device:
            _check_client(device, request)
            _check_deadline(context)
            pipe, asked = request.target.pipe_id, request.entities
            failures: Mapping[int, Failure] = {}
            if not entities.read_cells(device, request, response):
                if any(one.HasField("table_operation") for one in asked):
                    raise unimplemented("an operation is written, not read")
                failures = device.run_batch(
                    lambda one: entities.read_entity(device, one, pipe, response), asked
                )
        if _flag(context, "error_in_resp"):
            response.status.extend(_errors(failures, len(asked)))
            failures = {}
        yield response
        _report(context, failures, "Read Error Status")


def _check_program(device: Device, device_id: int, name: str) -> None:
    if device_id != 0 or name != device.program:
        raise not_found(f"device {device_id} runs no program named {name!r}")


def _check_client(device: Device, request: Message) -> None:
    """Refuse a request unless it names the program or comes from the bound client."""
    if request.p4_name or request.client_id not in device.clients:
        _check_program(device, request.target.device_id, request.p4_name)
    elif device.bound != request.client_id:
        raise RefusedError(Code.OTHER, f"client {request.client_id} is not bound to a program")
    elif request.target.device_id != 0:
        raise invalid(f"client {request.client_id} is bound to device 0, not {request.target.device_id}")


def _check_deadline(context: grpc.ServicerContext) -> None:
    """Fail a deadline of whole seconds at once, as bf_switchd does: it compares nanoseconds on their own."""
    given = _metadata(context)
    if "deadline_sec" in given and given.get("deadline_nsec", "0") == "0":
        context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "deadline_sec needs a large deadline_nsec too")


def _flag(context: grpc.ServicerContext, name: str) -> bool:
    return _metadata(context).get(name) == "1"


def _metadata(context: grpc.ServicerContext) -> dict[str, object]:
    pairs: Any = context.invocation_metadata()
    return dict(pairs)


def _errors(failures: Mapping[int, Failure], count: int) -> list[Message]:
    errors = [messages.Error() for _ in range(count)]
    for position, failure in failures.items():
        errors[position].canonical_code, errors[position].message = NUMBERS[failure.code], failure.message
    return errors


def _report(context: grpc.ServicerContext, failures: Mapping[int, Failure], title: str) -> None:
    """Fail the call, if any item failed, with one detail for each item up to the last that did."""
    if not failures:
        return
    status = messages.Status(code=NUMBERS[Code.OTHER], message=title)
    for error in _errors(failures, max(failures) + 1):
        status.details.add(type_url=messages.ERROR_TYPE_URL, value=error.SerializeToString())
    context.set_trailing_metadata(((messages.DETAILS_KEY, status.SerializeToString()),))
    context.abort(grpc.StatusCode.UNKNOWN, title)
