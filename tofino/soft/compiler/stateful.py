"""Compiles the externs that the control plane sees: registers, counters, meters, filters and digests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from distcache.tofino.soft.compiler import operators, syntax
from distcache.tofino.soft.compiler.context import Arguments, Object
from distcache.tofino.soft.compiler.expressions import assign, coerce
from distcache.tofino.soft.compiler.instrumentation import note_step
from distcache.tofino.soft.compiler.packets import write_fields, zeros
from distcache.tofino.soft.compiler.preprocess import Where
from distcache.tofino.soft.compiler.statements import Action
from distcache.tofino.soft.compiler.values import (
    BOOL,
    NOTHING,
    Bits,
    Data,
    DataType,
    EnumType,
    Scalar,
    ScalarType,
    StructType,
    Value,
    flatten,
    literal,
    read_only,
)
from distcache.tofino.soft.layout import ArrayKind, ArrayLayout, DigestLayout, Field, ParamLayout

_LARGEST = 1 << 24
_ACTIONS_PER_REGISTER = 4
_OUTPUT_BITS = 32
_DIGEST_BYTES = 47
_DIGEST_TYPES = 8
_COUNTS = {
    "PACKETS": ["$COUNTER_SPEC_PKTS"],
    "BYTES": ["$COUNTER_SPEC_BYTES"],
    "PACKETS_AND_BYTES": ["$COUNTER_SPEC_BYTES", "$COUNTER_SPEC_PKTS"],
}
_METER_SPECS = {
    "PACKETS": ["CIR_PPS", "PIR_PPS", "CBS_PKTS", "PBS_PKTS"],
    "BYTES": ["CIR_KBPS", "PIR_KBPS", "CBS_KBITS", "PBS_KBITS"],
}
_FRAME_BYTES = "(pass->length + FCS_BYTES)"


@dataclass
class Declaration:
    """The declaration of an extern's instance: its arguments, its name and any `apply` method."""

    args: Arguments
    name: str
    """Its control-plane name, without the pipeline's name."""
    method: syntax.ActionDecl | None
    is_software_only: bool
    """Whether it has the annotation @software_only, which gives a register the widest cells on any chip."""

    @property
    def full_name(self) -> str:
        return f"{self.args.scope.unit.pipeline}.{self.name}"


def checked_size(size: int, where: Where) -> int:
    if not 0 < size <= _LARGEST:
        raise where.error(f"a size must be 1 to {_LARGEST}, not {size}")
    return size


def enum_name(value: Value, enum: str, where: Where) -> str:
    found = operators.scalar(value, where)
    if not isinstance(found.type, EnumType) or found.type.name != enum:
        raise where.error(f"expected {enum}, not {found.type}")
    return next(
        name for name, number in found.type.members.items() if number == operators.known(found, where)
    )


def bits_type(type_: DataType, where: Where, widest: int = 64) -> Bits:
    if not isinstance(type_, Bits) or type_.width > widest:
        raise where.error(f"expected a bit<N> of at most {widest} bits, not {type_}")
    return type_


def named_fields(type_: DataType, where: Where) -> list[Field]:
    """Return the fields of a flat type, as the control plane names them."""
    members = type_.fields if isinstance(type_, StructType) else {"f1": type_}
    if not all(isinstance(each, ScalarType) for each in members.values()):
        raise where.error(f"{type_} must not contain a struct or a header")
    return [Field(name, each.width, boolean=each == BOOL) for name, each in members.items()]


class _Array(Object):
    def __init__(
        self,
        declaration: Declaration,
        kind: ArrayKind,
        size: Value,
        index_type: DataType,
        fields: list[Field],
        initial: list[int] | None = None,
        unit: str = "",
    ) -> None:
        where, arrays = declaration.args.where, declaration.args.scope.unit.layout.arrays
        self.name = declaration.name
        self._user = ""
        self.index_type = bits_type(index_type, where)
        cells = checked_size(operators.known(size, where), where)
        self.layout = ArrayLayout(declaration.full_name, kind, cells, fields, initial or [], unit)
        self.c = f"&arrays[{len(arrays)}]"
        arrays.append(self.layout)

    def reach(self, args: Arguments, index: Value, index_type: Bits | None = None) -> Scalar:
        args.out.require_block(("control",), f"a {self.layout.kind}", args.where)
        args.out.touch(self, f"the {self.layout.kind} {self.name}", args.where)
        if self._user not in ("", args.out.block):
            raise args.where.error(f"ingress and egress cannot share the {self.layout.kind} {self.name}")
        self._user = args.out.block
        return operators.convert(index, index_type or self.index_type, args.where)

    def note(
        self, args: Arguments, index: Scalar, action: str | None = None, **groups: Mapping[str, Scalar]
    ) -> None:
        layout = self.layout
        args.out.emit(*note_step(args.out, layout.kind, layout.name, action, key={"index": index}, **groups))


@dataclass
class _Access:
    """A register's cell between its loading and its storing."""

    index: Scalar
    cell: Data
    before: dict[str, Scalar]


class Register(_Array):
    """The Register extern."""

    def __init__(self, declaration: Declaration) -> None:
        args, where = declaration.args, declaration.args.where
        self.type, index_type = args.take_types(2)
        size, *rest = args.take(*["size", "initial_value"][: max(1, len(args.values))])
        fields = [
            Field(f"{declaration.name}.{each.name}", each.width) for each in named_fields(self.type, where)
        ]
        is_narrow = args.scope.unit.chip.generation == 1 and not declaration.is_software_only
        widths = (8, 16, 32) if is_narrow else (8, 16, 32, 64)
        if [field.width for field in fields] not in [[1], *([w] * n for w in widths for n in (1, 2))]:
            raise where.error(f"a register holds one bit, or one or two equal fields of {widths} bits")
        initial = [0] * len(fields)
        if rest:
            initial = [
                operators.known(each, where) for each in flatten(coerce(rest[0], self.type, where), where)
            ]
        super().__init__(declaration, "register", size, index_type, fields, initial)
        self.actions = 0

    def load(self, args: Arguments, index: Value, index_type: Bits | None = None) -> _Access:
        """Copy one cell, for `store` to write back."""
        out, layout = args.out, self.layout
        position = out.keep(Bits(64), self.reach(args, index, index_type).code, "index")
        access = _Access(position, out.allocate(self.type, "cell"), {})
        for word, (name, field) in enumerate(self._fields(access, args).items()):
            stored = f"register_read({self._place(access, word)}) ^ {literal(layout.initial[word])}"
            access.before[name] = out.keep(field.type, stored, "before")
            out.emit(f"{field.code} = {access.before[name].code};")
        return access

    def store(
        self, args: Arguments, access: _Access, action: str | None = None, results: Sequence[Data] = ()
    ) -> None:
        after = self._fields(access, args)
        for word, (name, field) in enumerate(after.items()):
            value = f"{field.code} ^ {literal(self.layout.initial[word])}"
            write = f"register_write({self._place(access, word)}, {value});"
            args.out.emit(f"if ({field.code} != {access.before[name].code}) {write}")
        returned = (leaf for result in results for leaf in flatten(result, args.where))
        numbered = {f"result{at or ''}": leaf for at, leaf in enumerate(returned)}
        self.note(args, access.index, action, data=access.before, after=after, results=numbered)

    def _fields(self, access: _Access, args: Arguments) -> dict[str, Scalar]:
        names = (field.name for field in self.layout.fields)
        return dict(zip(names, flatten(access.cell, args.where), strict=True))

    def _place(self, access: _Access, word: int) -> str:
        shape = f"{self.layout.size}, {len(self.layout.fields)}, {word}, {self.layout.field_bytes}"
        return f"{self.c}, pipe, {access.index.code}, {shape}"

    def p4_read(self, args: Arguments) -> Value:
        access = self.load(args, args.take("index")[0])
        self.note(args, access.index, data=access.before)
        return read_only(access.cell)

    def p4_write(self, args: Arguments) -> Value:
        index, value = args.take("index", "value")
        access = self.load(args, index)
        assign(args.out, access.cell, value, args.where)
        self.store(args, access)
        return NOTHING


class RegisterAction(Object):
    """The RegisterAction extern, which loads a cell, runs its `apply` method and stores the cell."""

    _RESULTS = 1
    _SIGNATURE = "void apply(inout T value, out U result)"
    _DIRECTIONS: tuple[list[str], ...] = (["inout"], ["inout", "out"])

    def __init__(self, declaration: Declaration) -> None:
        args, where, method = declaration.args, declaration.args.where, declaration.method
        cell_type, index_type, *self._result_types = args.take_types(2 + self._RESULTS)
        (register,) = args.take("reg")
        if not isinstance(register, Register) or register.type != cell_type:
            raise where.error(f"this {args.callee} needs a Register of {cell_type}")
        directions = [param.direction for param in method.params] if method else []
        if not method or method.name != "apply" or directions not in self._DIRECTIONS:
            raise where.error(f"a {args.callee} needs `{self._SIGNATURE}`")
        register.actions += 1
        if register.actions > _ACTIONS_PER_REGISTER:
            raise where.error(f"the chip gives a register at most {_ACTIONS_PER_REGISTER} actions")
        self._name = declaration.name
        self._register = register
        self._index_type = bits_type(index_type, where)
        self._apply = Action(method, args.scope)

    def p4_execute(self, args: Arguments) -> Value:
        (result,) = self._run(args, args.take("index")[0])
        return result

    def _run(self, args: Arguments, index: Value) -> list[Data]:
        """Apply the method to one cell, and return its results."""
        access = self._register.load(args, index, self._index_type)
        results = [args.out.allocate(type_, "result") for type_ in self._result_types]
        values: list[Value] = [access.cell, *results]
        count = len(self._apply.node.params)
        self._apply.run(Arguments(args.scope, args.where, "apply", values[:count]))
        self._register.store(args, access, self._name, results[: count - 1])
        return [read_only(result) for result in results]


class RegisterAction2(RegisterAction):
    """Tofino 2's RegisterAction2 extern. It returns one result, and gives another through an argument."""

    _RESULTS = 2
    _SIGNATURE = "void apply(inout T value, out U1 rv1, out U2 rv2)"
    _DIRECTIONS = (["inout", "out", "out"],)

    def __init__(self, declaration: Declaration) -> None:
        where = declaration.args.where
        if declaration.args.scope.unit.chip.generation == 1:
            raise where.error("RegisterAction2 needs Tofino 2: a stateful ALU of Tofino 1 has one output")
        super().__init__(declaration)
        for type_ in self._result_types:
            bits_type(type_, where, widest=_OUTPUT_BITS)

    def p4_execute(self, args: Arguments) -> Value:
        index, target = args.take("index", "rv2")
        first, second = self._run(args, index)
        assign(args.out, target, second, args.where)
        return first


class RegisterParam(Object):
    """The RegisterParam extern, a constant that the control plane may change."""

    def __init__(self, declaration: Declaration) -> None:
        args, params = declaration.args, declaration.args.scope.unit.layout.params
        self._type = bits_type(args.take_types(1)[0], args.where, widest=32)
        initial = operators.convert(args.take("initial_value")[0], self._type, args.where)
        self._index = len(params)
        params.append(
            ParamLayout(declaration.full_name, self._type.width, operators.known(initial, args.where))
        )

    def p4_read(self, args: Arguments) -> Value:
        args.take()
        return Scalar(self._type, f"state->params[{self._index}]")


class Counter(_Array):
    """The Counter extern, an array that is counted by index."""

    def __init__(self, declaration: Declaration) -> None:
        args = declaration.args
        size, type_ = args.take("size", "type")
        unit = enum_name(type_, "CounterType_t", args.where)
        fields = [Field(name, 64) for name in _COUNTS[unit]]
        super().__init__(declaration, "counter", size, args.take_types(2)[1], fields, unit=unit)

    def p4_count(self, args: Arguments) -> Value:
        index = self.reach(args, args.take("index")[0])
        args.out.emit(f"counter_count({self.c}, {index.code}, {_FRAME_BYTES});")
        self.note(args, index)
        return NOTHING


class DirectCounter(Object):
    """The DirectCounter extern, whose counts are kept in the rows of its table."""

    def __init__(self, declaration: Declaration) -> None:
        args = declaration.args
        args.take_types(1)
        self.fields = _COUNTS[enum_name(args.take("type")[0], "CounterType_t", args.where)]
        self.taken = False
        self.row: str | None = None
        """The C for the row that matched, while its table runs an action."""

    def p4_count(self, args: Arguments) -> Value:
        args.take()
        if self.row is None:
            raise args.where.error("a DirectCounter counts only in the actions of the table that has it")
        args.out.emit(f"{self.row}[ROW_PACKETS] += 1;", f"{self.row}[ROW_BYTES] += {_FRAME_BYTES};")
        return NOTHING


class Meter(_Array):
    """The Meter extern, an array of two-rate three-colour meters."""

    def __init__(self, declaration: Declaration) -> None:
        args = declaration.args
        size, type_ = args.take("size", "type")
        unit = enum_name(type_, "MeterType_t", args.where)
        fields = [Field(f"$METER_SPEC_{name}", 64) for name in _METER_SPECS[unit]]
        super().__init__(declaration, "meter", size, args.take_types(1)[0], fields, unit=unit)

    def p4_execute(self, args: Arguments) -> Value:
        index, *rest = args.take(*["index", "color"][: max(1, len(args.values))])
        colour = operators.scalar(rest[0], args.where) if rest else None
        if colour and str(colour.type) != "MeterColor_t":
            raise args.where.error(f"expected MeterColor_t, not {colour.type}")
        amount = _FRAME_BYTES if self.layout.unit == "BYTES" else "1"
        position = self.reach(args, index)
        place = f"{self.c}, pipe, {position.code}, pass->now"
        result = args.out.keep(
            Bits(8), f"meter_execute({place}, {amount}, {colour.code if colour else 'GREEN'})"
        )
        self.note(args, position, results={"color": result})
        return result


class Lpf(_Array):
    """The Lpf extern, an array of low-pass filters."""

    def __init__(self, declaration: Declaration) -> None:
        args = declaration.args
        type_, index_type = args.take_types(2)
        self._type = bits_type(type_, args.where, widest=32)
        super().__init__(declaration, "lpf", args.take("size")[0], index_type, [])

    def p4_execute(self, args: Arguments) -> Value:
        value, index = args.take("val", "index")
        sample = operators.convert(value, self._type, args.where)
        position = self.reach(args, index)
        place = f"{self.c}, pipe, {position.code}, pass->now"
        result = args.out.keep(self._type, f"lpf_execute({place}, {sample.code}, {literal(self._type.ones)})")
        self.note(args, position, data={"input": sample}, results={"result": result})
        return result


class Digest(Object):
    """The Digest extern, which sends a record to the control plane."""

    def __init__(self, declaration: Declaration) -> None:
        args, digests = declaration.args, declaration.args.scope.unit.layout.digests
        args.take()
        (self._type,) = args.take_types(1)
        fields = named_fields(self._type, args.where)
        size = sum((field.width + 7) // 8 for field in fields)
        if size > _DIGEST_BYTES:
            raise args.where.error(
                f"a digest holds at most {_DIGEST_BYTES} bytes, and {self._type} takes {size}"
            )
        if len(digests) == _DIGEST_TYPES:
            raise args.where.error(f"the chip has {_DIGEST_TYPES} types of digest")
        self._index = len(digests)
        self._layout = DigestLayout(declaration.full_name, fields)
        digests.append(self._layout)

    def p4_pack(self, args: Arguments) -> Value:
        out = args.out
        out.require_block(("ingress deparser",), "a digest", args.where)
        fields = flatten(coerce(args.take("data")[0], self._type, args.where), args.where)
        out.emit("pass->has_digest = true;", f"pass->digest[0] = {self._index};")
        write_fields(
            out, "pass->digest + 1", [part for f in fields for part in (*zeros(-f.type.width % 8), f)]
        )
        named = {field.name: value for field, value in zip(self._layout.fields, fields, strict=True)}
        out.emit(*note_step(out, "digest", self._layout.name, data=named))
        return NOTHING
