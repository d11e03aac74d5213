"""Compiles packet_in and packet_out, which turn a frame's bytes into fields and back.

In the C, a parser reads from `cursor` up to `end`, and a deparser writes at `out`.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from distcache.tofino.soft.compiler import operators
from distcache.tofino.soft.compiler.context import Arguments, Function, Object
from distcache.tofino.soft.compiler.expressions import writable
from distcache.tofino.soft.compiler.preprocess import Where
from distcache.tofino.soft.compiler.values import (
    NOTHING,
    Bits,
    Composite,
    Scalar,
    Value,
    Variable,
    constant,
    flatten,
    read_only,
)

# The values of PARSER_ERROR_* in tofino.p4, and MAX_EMITTED in runtime/program.h.
NO_MATCH, PARTIAL_HEADER, TIMEOUT = 1, 2, 8
_MOST_EMITTED = 2048


def fail_parsing(out: Function, condition: str | None, error: int) -> None:
    def fail() -> None:
        out.emit(out.parser_error.store(str(error)))
        out.leave(whole_block=True)

    out.branch([(condition and f"unlikely({condition})", fail)])


def chunks(fields: Sequence[Scalar]) -> list[Scalar]:
    """Regroup the fields' bits into values of one to eight bytes. The fields must fill whole bytes."""
    result: list[Scalar] = []
    open_chunk: list[Scalar] = []
    filled = 0
    for field in fields:
        left = field.type.width
        while left:
            taken = min(left, 64 - filled)
            left -= taken
            filled += taken
            open_chunk.append(operators.part(field, left, taken))
            if filled % 8 == 0:
                result.append(functools.reduce(operators.join, open_chunk))
                open_chunk, filled = [], 0
    assert not open_chunk
    return result


def zeros(width: int) -> list[Scalar]:
    return [constant(Bits(min(64, width - done)), 0) for done in range(0, width, 64)]


def write_fields(out: Function, base: str, fields: Sequence[Scalar]) -> int:
    """Emit C that writes the fields at `base`, and return how many bytes they take."""
    offset = 0
    for chunk in chunks(fields):
        out.emit(f"store({base} + {offset}, {chunk.type.width // 8}, {chunk.code});")
        offset += chunk.type.width // 8
    return offset


def _read_fields(out: Function, fields: Sequence[Scalar], size: int) -> None:
    fail_parsing(out, f"end - cursor < {size}", PARTIAL_HEADER)
    start = 0
    for field in fields:
        assert isinstance(field, Variable)
        pieces, stop = [], start + field.type.width
        while start < stop:
            width = min(stop - start, 64 - start % 8)
            count = (start % 8 + width + 7) // 8
            loaded = Scalar(Bits(8 * count), f"load(cursor + {start // 8}, {count})")
            start += width
            pieces.append(operators.part(loaded, -start % 8, width))
        out.emit(field.store(functools.reduce(operators.join, pieces).code))


def _whole_bytes(width: int, what: object, where: Where) -> int:
    if width % 8 or not 0 <= width < 1 << 20:
        raise where.error(
            f"{what} has {width} bits, which is not a whole number of bytes that a frame can hold"
        )
    return width // 8


class PacketIn(Object):
    """A parser's packet_in."""

    def describe(self) -> str:
        return "a packet_in"

    def p4_extract(self, args: Arguments) -> Value:
        (header,) = args.take("hdr")
        if not isinstance(header, Composite) or not header.valid:
            raise args.where.error(f"extract takes a header, not {header.describe()}")
        size = _whole_bytes(header.type.width, header.type, args.where)
        valid, *fields = writable(header, args.where)
        _read_fields(args.out, fields, size)
        args.out.emit(valid.store("1"), f"cursor += {size};")
        return NOTHING

    def p4_lookahead(self, args: Arguments) -> Value:
        args.take()
        (type_,) = args.take_types(1)
        result = args.out.allocate(type_, "ahead")
        _read_fields(args.out, flatten(result, args.where), (type_.width + 7) // 8)
        if isinstance(result, Composite):
            args.out.emit(*(writable(header, args.where)[0].store("1") for header in result.headers()))
        return read_only(result)

    def p4_advance(self, args: Arguments) -> Value:
        (bits,) = args.take("sizeInBits")
        size = _whole_bytes(operators.known(bits, args.where), "the advance", args.where)
        _read_fields(args.out, [], size)
        args.out.emit(f"cursor += {size};")
        return NOTHING


class PacketOut(Object):
    """A deparser's packet_out."""

    def describe(self) -> str:
        return "a packet_out"

    def p4_emit(self, args: Arguments) -> Value:
        self._emit(args.out, args.take("hdr")[0], args.where)
        return NOTHING

    def _emit(self, out: Function, value: Value, where: Where) -> None:
        if not isinstance(value, Composite):
            raise where.error(f"emit takes headers, or structs of them, not {value.describe()}")
        if not value.valid:
            for each in value.fields.values():
                self._emit(out, each, where)
            return
        out.emitted_bytes += _whole_bytes(value.type.width, value.type, where)
        if out.emitted_bytes > _MOST_EMITTED:
            raise where.unsupported(f"a deparser that emits more than {_MOST_EMITTED} bytes")
        fields = flatten(value, where)
        out.branch([(value.valid.code, lambda: out.emit(f"out += {write_fields(out, 'out', fields)};"))])


PACKET_IN, PACKET_OUT = PacketIn(), PacketOut()


def port_metadata_bits(out: Function) -> tuple[int, int]:
    """Return how many bits of port metadata the control plane sets, and how many precede the frame."""
    return (64, 64) if out.unit.chip.generation == 1 else (128, 192)


def port_metadata_unpack(args: Arguments) -> Value:
    out, where = args.out, args.where
    out.require_block(("ingress parser",), "port_metadata_unpack", where)
    (type_,) = args.take_types(1)
    result = out.allocate(type_, "port_metadata")
    usable, total = port_metadata_bits(out)
    if args.take("pkt")[0] is not PACKET_IN or not isinstance(result, Composite):
        raise where.error("port_metadata_unpack takes a struct or header type, and the packet")
    if not all(isinstance(field, Scalar) for field in result.fields.values()) or type_.width > usable:
        raise where.error(f"port metadata is a flat struct of at most {usable} bits")
    if out.port_metadata and out.port_metadata.type != type_:
        raise where.error("a parser has only one type of port metadata")
    out.port_metadata = result
    _read_fields(out, flatten(result, where), total // 8)
    out.emit(
        *(writable(header, where)[0].store("1") for header in result.headers()), f"cursor += {total // 8};"
    )
    return read_only(result)
