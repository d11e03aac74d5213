"""Carries out one item of a Write or Read request: decodes it, calls its table, and encodes the answer."""

from __future__ import annotations

from collections.abc import Sequence

from distcache.tofino.bfrt import codec, columns
from distcache.tofino.bfrt.messages import Message, UpdateType
from distcache.tofino.bfrt.schema import Kind, Table
from distcache.tofino.bfrt.status import invalid, not_found, unimplemented
from distcache.tofino.driver import Entry, Op
from distcache.tofino.soft.bfrt.array_tables import Cells
from distcache.tofino.soft.bfrt.device import Device

_KEYED_OPS: dict[int, Op] = {
    UpdateType.INSERT: Op.INSERT,
    UpdateType.MODIFY: Op.MODIFY,
    UpdateType.INSERT_OR_MODIFY: Op.UPSERT,
    UpdateType.DELETE: Op.DELETE,
}


def write_update(device: Device, update: Message, pipe: int) -> None:
    kind = update.entity.WhichOneof("entity")
    if kind == "table_entry":
        _write_entry(device, update.type, update.entity.table_entry, pipe)
    elif kind == "table_operation":
        operation = update.entity.table_operation
        table = device.schema.tables.with_id(operation.table_id)
        device.behaviour(table, pipe).sync(operation.table_operations_type)
    else:
        raise unimplemented(f"writing {kind or 'an empty entity'} is not supported")


def _write_entry(device: Device, update_type: int, message: Message, pipe: int) -> None:
    table = device.schema.tables.with_id(message.table_id)
    pipe = _pipe(message, pipe)
    entry = codec.decode_entry(table, message, was_read=False)
    _check_choices(table, entry)
    op = _KEYED_OPS.get(update_type)
    if update_type in (UpdateType.MODIFY_INC, UpdateType.RESET):
        raise unimplemented(f"{UpdateType(update_type).name} is not supported")
    if op is None:
        raise invalid(f"there is no update of type {update_type}")
    if message.is_default_entry and entry.key:
        raise invalid("a default entry has no key")
    if message.is_default_entry and op is Op.INSERT:
        raise unimplemented("a default entry is set with MODIFY, not INSERT")
    if message.is_default_entry and op is Op.MODIFY:
        device.write(Op.SET_DEFAULT, table, entry, pipe, reset_stats=True)
    elif message.is_default_entry and op is Op.DELETE:
        device.behaviour(table, pipe).reset_default(pipe)
    elif message.HasField("key"):
        device.write(op, table, entry, pipe, message.table_flags.reset_stats)
    elif op is Op.DELETE:
        device.behaviour(table, pipe).clear(pipe)
    else:
        raise invalid(f"an entry of {table.name} needs a key")


def _check_choices(table: Table, entry: Entry) -> None:
    for name, value in entry.data.items():
        if isinstance(value, str):
            field = table.fields(entry.action).named(name)
            if field.kind is Kind.STRING and field.choices and value not in field.choices:
                raise invalid(f"{name} cannot be {value!r}")


def read_cells(device: Device, request: Message, response: Message) -> bool:
    """Answer a request for many cells of one array in bulk. For any other, add nothing and return False."""
    first = request.entities[0].table_entry if len(request.entities) > 1 else None
    if first is None or first.HasField("data") or len(first.key.fields) != 1:
        return False
    numbers = columns.split(request)
    if numbers is None:
        return False

    def answer(indexes: Sequence[int]) -> None:
        table = device.schema.tables.with_id(first.table_id)
        pipe = _pipe(first, request.target.pipe_id)
        behaviour = device.behaviour(table, pipe)
        if isinstance(behaviour, Cells) and max(indexes) < table.size:
            read_entity(device, request.entities[0], request.target.pipe_id, response)
            from_hw = first.table_flags.from_hw or first.table_read_flag.from_hw
            columns.extend(response, [indexes[1:], *behaviour.columns(indexes[1:], pipe, from_hw)])

    device.run_batch(answer, numbers)
    if len(response.entities) < len(request.entities):
        response.Clear()
    return bool(response.entities)


def read_entity(device: Device, entity: Message, pipe: int, response: Message) -> None:
    kind = entity.WhichOneof("entity")
    if kind == "table_entry":
        _read_entries(device, entity.table_entry, pipe, response)
    elif kind == "table_usage":
        table = device.schema.tables.with_id(entity.table_usage.table_id)
        usage = device.behaviour(table, pipe).usage()
        out = response.entities.add().table_usage
        out.table_id, out.usage = table.id, usage
    elif kind is None:
        raise invalid("the entity is empty")
    else:
        raise unimplemented(f"reading {kind} is not supported")


def _read_entries(device: Device, asked: Message, pipe: int, response: Message) -> None:
    table = device.schema.tables.with_id(asked.table_id)
    pipe = _pipe(asked, pipe)
    behaviour = device.behaviour(table, pipe)
    flags, old_flags = asked.table_flags, asked.table_read_flag
    from_hw = flags.from_hw or old_flags.from_hw
    selector = asked.WhichOneof("value")
    if selector == "handle_id" or flags.key_only or old_flags.key_only:
        raise unimplemented("reading by handle, or keys alone, is not supported")
    action = table.actions.with_id(asked.data.action_id).name if asked.data.action_id else None
    wanted = {table.fields(action).with_id(item.field_id).name for item in asked.data.fields}

    def answer(entry: Entry, is_default: bool) -> None:
        out = response.entities.add().table_entry
        out.table_id, out.is_default_entry = table.id, is_default
        if asked.HasField("entry_tgt"):
            out.entry_tgt.CopyFrom(asked.entry_tgt)
        data = {name: value for name, value in entry.data.items() if name in wanted} if wanted else entry.data
        codec.encode_key(table, entry.key, out.key)
        codec.encode_data(table, entry.action, data, out.data)

    if selector == "key":
        entry = behaviour.get(codec.decode_key(table, asked.key), pipe, from_hw)
        if action not in (None, entry.action):
            raise invalid(f"the entry's action is {entry.action}, not {action}")
        answer(entry, is_default=False)
        return
    try:
        if not asked.is_default_entry:
            for entry in behaviour.scan(pipe, from_hw):
                if action in (None, entry.action):
                    answer(entry, is_default=False)
    finally:  # The default entry is sent even from a table that cannot be listed.
        default = behaviour.default(from_hw)
        if default is not None and action in (None, default.action):
            answer(default, is_default=True)


def _pipe(entry: Message, request_pipe: int) -> int:
    if not entry.HasField("entry_tgt"):
        return request_pipe
    if entry.entry_tgt.device_id:
        raise not_found(f"there is no device {entry.entry_tgt.device_id}")
    return int(entry.entry_tgt.pipe_id)
