"""Compiles a whole program: its six blocks become two C functions, ingress and egress, for the runtime."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from distcache.tofino.soft.chips import PORTS_PER_PIPE, Chip
from distcache.tofino.soft.compiler import packets, syntax, tables
from distcache.tofino.soft.compiler.context import Arguments, Function, Scope, Unit
from distcache.tofino.soft.compiler.declarations import Block, BlockType, built_in_scope, declare
from distcache.tofino.soft.compiler.expressions import arguments, data_type
from distcache.tofino.soft.compiler.operators import resize
from distcache.tofino.soft.compiler.parse import parse
from distcache.tofino.soft.compiler.preprocess import Source, Where
from distcache.tofino.soft.compiler.schema import make_schema
from distcache.tofino.soft.compiler.stateful import named_fields
from distcache.tofino.soft.compiler.values import (
    BOOL,
    Bits,
    Composite,
    Data,
    Scalar,
    ScalarType,
    StructType,
    Value,
    Variable,
    constant,
)
from distcache.tofino.soft.layout import ActionLayout, Call, Field, KeyField, Layout, Site, TableLayout

_PORT = Bits(9)
# As in runtime/program.h
_HEADROOM = 64
_MAX_STEP_WORDS = 16384
_PACKET_ARGUMENT: dict[str, list[Value]] = {
    "parser": [packets.PACKET_IN],
    "control": [],
    "deparser": [packets.PACKET_OUT],
}

# What the chip puts in front of a frame, as C. Every other field of these headers is zero.
_INTRINSIC = {
    "ingress_port": "pass->port",
    "ingress_mac_tstamp": "pass->now",
    "egress_port": "pass->port",
    "egress_qid": "pass->qid",
    "enq_qdepth": "pass->enqueue_depth",
    "deq_qdepth": "pass->dequeue_depth",
    "enq_tstamp": "pass->enqueue_time",
    "deq_timedelta": "(pass->now - pass->enqueue_time)",
    "pkt_length": "(pass->length + FCS_BYTES)",
}


@dataclass(frozen=True)
class Translation:
    """The compiler's output: the C, the layout of the program's objects, and its bfrt.json."""

    c: str
    layout: Layout
    schema: dict[str, Any]
    sites: list[Site]


def translate(source: Source, chip: Chip, instrumented: bool = False) -> Translation:
    """Translate a program. An `instrumented` build has the same layout, and notes each step for a trace."""
    try:
        return _translate(source, chip, instrumented)
    except RecursionError:
        raise Where(str(source.path), 1).error("the program is nested too deeply") from None


def _translate(source: Source, chip: Chip, instrumented: bool) -> Translation:
    nodes = parse(source)
    pipeline = _pipeline(nodes, Where(str(source.path), 1))
    unit = Unit(chip, pipeline=pipeline.name, sites=[] if instrumented else None)
    scope = built_in_scope(Function(unit)).nested()
    for node in nodes:
        if _package(node) is None:
            declare(node, scope)

    blocks = [_block(node, scope) for node in pipeline.args]
    functions = [_Gress("ingress", scope).emit(blocks[:3]), _Gress("egress", scope).emit(blocks[3:])]
    layout = unit.layout
    names = [
        each.name for group in (layout.tables, layout.arrays, layout.params, layout.digests) for each in group
    ]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise pipeline.where.error(f"two objects have the control-plane name {repeated[0]}")
    # No site is in a loop, so a pass notes each at most once.
    sites = unit.sites or []
    if sum(site.words for site in sites) > _MAX_STEP_WORDS:
        raise pipeline.where.error("the program has too many tables and externs to be traced")

    counts = f"{len(layout.tables)}, {len(layout.arrays)}, {len(layout.params)}"
    entry = (
        '__attribute__((visibility("default"))) const struct program *p4_program(void) {\n'
        f"    static const struct program program = {{{counts}, ingress, egress}};\n"
        "    return &program;\n"
        "}\n"
    )
    c = "\n\n".join(['/* Generated from P4. */\n#include "program.h"', *unit.globals, *functions, entry])
    return Translation(c, layout, make_schema(layout), sites)


def _package(node: syntax.Node) -> str | None:
    match node:
        case syntax.Instance(type=syntax.NamedType(name="Pipeline" | "Switch" as name)):
            return name
    return None


def _pipeline(nodes: list[syntax.Node], start: Where) -> syntax.Instance:
    instances = {node.name: node for node in nodes if isinstance(node, syntax.Instance)}
    main = instances.get("main")
    if main is None or _package(main) != "Switch":
        raise start.error("the program has no `Switch(pipe) main;`")
    if len(main.args) != 1:
        raise main.where.unsupported("a Switch with more than one Pipeline")
    pipeline = instances.get(main.args[0].name) if isinstance(main.args[0], syntax.Name) else None
    if pipeline is None or _package(pipeline) != "Pipeline":
        raise main.where.error("Switch takes the name of a Pipeline")
    if len(pipeline.args) != 6:
        raise pipeline.where.error(
            "a Pipeline takes a parser, a control and a deparser, for ingress and for egress"
        )
    return pipeline


def _block(node: syntax.Node, scope: Scope) -> Block:
    type_ = scope.find(node.name, node.where) if isinstance(node, syntax.Construct) else None
    if not isinstance(node, syntax.Construct) or not isinstance(type_, BlockType):
        raise node.where.error(
            "a Pipeline takes parsers and controls that are constructed in place, in order"
        )
    name = scope.control_plane_name(type_.node, node.name)
    return Block(type_, name, arguments(node.name, node.args, None, scope, node.where))


class _Gress:
    """Emits the C function of ingress or egress, from its parser, control and deparser."""

    def __init__(self, name: str, program: Scope) -> None:
        self._name = name
        self._out = Function(program.unit)
        self._scope = Scope(self._out, parent=program)
        self._user_data: list[Data] = []
        self._intrinsic: dict[str, Composite] = {}

    def emit(self, blocks: list[Block]) -> str:
        out, (parser, control, deparser) = self._out, blocks
        self._allocate_intrinsic(parser.node.where)
        with out.captured() as parsing:
            self._apply(parser, "parser")
        with out.captured() as matching:
            self._apply(control, "control")
        with out.captured() as deparsing:
            self._apply(deparser, "deparser")

        self._prepend_metadata(parser)
        out.emit(*parsing)
        if self._name == "ingress" and not out.reads_parser_error:
            out.emit(f"if ({out.parser_error.code}) return DROP_PARSER;")
        out.emit(*matching, *deparsing)
        self._finish()

        head = [
            # A store to a frame may alias anything, so the C compiler would load these again after each.
            "const struct table *const tables = state->tables;",
            "const struct array *const arrays = state->arrays;",
            "const u32 pipe = pass->port >> PIPE_SHIFT;",
            "const u8 *cursor, *end = pass->frame + pass->length;",
            "u8 *const frame = pass->frame, *out = pass->out;",
            "u32 steps = 0;",
        ]
        body = "".join(f"    {line}\n" for line in (*head, *out.declarations, *out.lines))
        return f"static enum verdict {self._name}(struct state *state, struct pass *pass) {{\n{body}}}"

    def _metadata(self, suffix: str) -> Composite:
        return self._intrinsic[f"{self._name}_intrinsic_metadata{suffix}_t"]

    def _allocate_intrinsic(self, where: Where) -> None:
        out = self._out
        for suffix in (
            "",
            "_from_parser",
            "_for_deparser",
            "_for_tm" if self._name == "ingress" else "_for_output_port",
        ):
            name = f"{self._name}_intrinsic_metadata{suffix}_t"
            type_ = self._scope.find(name, where)
            if not isinstance(type_, StructType) or self._scope.find("PortId_t", where) != _PORT:
                raise where.error("the program must include <tna.p4> or <t2na.p4>")
            value = out.allocate(type_, "intrinsic")
            assert isinstance(value, Composite)
            self._intrinsic[name] = value
        from_parser = self._metadata("_from_parser")
        from_parser.fields["parser_err"] = Variable(Bits(16), out.parser_error.code)
        timestamp = from_parser.scalar("global_tstamp")
        out.emit(f"{timestamp.code} = {resize(Scalar(Bits(64), 'pass->now'), timestamp.type).code};")
        if self._name == "ingress":
            self._egress_port().written = out.variable(BOOL, "egress_port_written").code

    def _egress_port(self) -> Variable:
        port = self._metadata("_for_tm").scalar("ucast_egress_port")
        assert isinstance(port, Variable)
        return port

    def _apply(self, block: Block, role: str) -> None:
        node, out = block.node, self._out
        out.block = f"{self._name} {role}"
        packet = _PACKET_ARGUMENT[role]
        params = node.params[len(packet) :]
        if len(params) < 2 or isinstance(node, syntax.ParserDecl) != (role == "parser"):
            raise node.where.error(f"{node.name} cannot be the {out.block}")
        if role == "parser":
            self._user_data = [
                out.allocate(data_type(each.type, self._scope), each.name) for each in params[:2]
            ]
        values: list[Value] = [*packet, *self._user_data]
        for param in params[2:]:
            type_ = data_type(param.type, self._scope)
            if str(type_) not in self._intrinsic:
                raise param.where.error(f"the {out.block} has no parameter of type {type_}")
            values.append(self._intrinsic[str(type_)])
        block.p4_apply(Arguments(self._scope, node.where, node.name, values))

    def _prepend_metadata(self, parser: Block) -> None:
        header = self._metadata("")
        fields = []
        for name in header.fields:
            type_ = header.scalar(name).type
            source = Scalar(Bits(64), _INTRINSIC[name]) if name in _INTRINSIC else constant(type_, 0)
            fields.append(resize(source, type_))
        if self._name == "ingress":
            fields += self._port_metadata(parser)
        size = sum(field.type.width for field in fields) // 8
        if size > _HEADROOM:
            raise parser.node.where.error("the program must include <tna.p4> or <t2na.p4>")
        packets.write_fields(self._out, f"frame - {size}", fields)
        self._out.emit(f"cursor = frame - {size};")

    def _port_metadata(self, parser: Block) -> list[Scalar]:
        out, node = self._out, parser.node
        usable, total = packets.port_metadata_bits(out)
        fields = [Field("$DEFAULT_FIELD", usable)]
        if out.port_metadata:
            fields = named_fields(out.port_metadata.type, node.where)
        header = self._metadata("").type
        key = next(
            (each.name for each in node.params[3:] if data_type(each.type, self._scope) == header),
            "ig_intr_md",
        )
        layout = TableLayout(
            name=f"{out.unit.pipeline}.{self._scope.control_plane_name(node, node.name)}.$PORT_METADATA",
            size=4 * PORTS_PER_PIPE,
            keys=[KeyField(f"{key}.ingress_port", _PORT.width, "exact")],
            actions=[ActionLayout(None, fields)],
            default=Call(0, [0] * len(fields)),
        )
        out.unit.layout.tables.append(layout)
        index = len(out.unit.layout.tables) - 1
        _, _, data = tables.look_up(out, index, layout, [Scalar(_PORT, "(u64)pass->port")])
        types: list[ScalarType] = [Bits(field.width) for field in fields]
        return [*tables.unpack(data, types), *packets.zeros(total - sum(field.width for field in fields))]

    def _finish(self) -> None:
        out = self._out
        out.emit(f"if ({self._metadata('_for_deparser').scalar('drop_ctl').code} & 1) return DROP_PROGRAM;")
        if self._name == "ingress":
            for_tm, port = self._metadata("_for_tm"), self._egress_port()
            out.emit(
                f"if (!{port.written}) return DROP_NO_PORT;",
                f"pass->port = {port.code};",
                f"pass->qid = {for_tm.scalar('qid').code};",
                f"pass->bypass_egress = {for_tm.scalar('bypass_egress').code};",
            )
        out.emit("memcpy(out, cursor, end - cursor);", "pass->out_length = out - pass->out + (end - cursor);")
        out.emit("return FORWARD;")
