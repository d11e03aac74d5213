"""Compiles declarations: types, and the instances of externs, parsers and controls."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

from distcache.tofino.soft.compiler import hashes, operators, packets, stateful, syntax
from distcache.tofino.soft.compiler.context import Arguments, Function, Method, Object, Scope
from distcache.tofino.soft.compiler.expressions import arguments, coerce, data_type, evaluate, evaluate_type
from distcache.tofino.soft.compiler.parsers import StateMachine
from distcache.tofino.soft.compiler.statements import Action, execute, inlined
from distcache.tofino.soft.compiler.tables import Table
from distcache.tofino.soft.compiler.values import (
    BOOL,
    INTEGER,
    NOTHING,
    DataType,
    EnumType,
    ScalarType,
    StructType,
    Value,
    Variable,
    constant,
    flatten,
    leaves,
)

_EXTERNS: dict[str, Callable[[stateful.Declaration], Value]] = {
    "Register": stateful.Register,
    "RegisterAction": stateful.RegisterAction,
    "RegisterAction2": stateful.RegisterAction2,
    "RegisterParam": stateful.RegisterParam,
    "Counter": stateful.Counter,
    "DirectCounter": stateful.DirectCounter,
    "Meter": stateful.Meter,
    "Lpf": stateful.Lpf,
    "Digest": stateful.Digest,
    "Checksum": hashes.Checksum,
    "CRCPolynomial": hashes.crc_polynomial,
    "Hash": hashes.Hash,
    "Random": hashes.Random,
}


@dataclass
class BlockType(Object):
    """A parser or a control, before it is instantiated."""

    node: syntax.BlockDecl
    scope: Scope

    def describe(self) -> str:
        return f"the type {self.node.name}"

    def p4_apply(self, args: Arguments) -> Value:
        path = args.scope.control_plane_name(self.node, self.node.name)
        return Block(self, path, Arguments(args.scope, args.where, self.node.name, [])).p4_apply(args)


class Block(Object):
    """An instance of a parser or a control.

    Its tables and actions refer to its parameters, so its declarations are read where it is applied.
    """

    def __init__(self, type_: BlockType, path: str, args: Arguments) -> None:
        self.node = type_.node
        self._applied = False
        self._scope = Scope(args.out, path, type_.scope)
        params = self.node.constructor_params or []
        for param, value in zip(params, args.take(*(param.name for param in params)), strict=True):
            wanted = evaluate_type(param.type, type_.scope)
            if not isinstance(wanted, DataType):
                raise param.where.unsupported("constructor parameters that are not constants")
            data = coerce(value, wanted, args.where)
            for leaf in leaves(data):
                operators.known(leaf, args.where)
            self._scope.declare(param.name, data, param.where)

    def describe(self) -> str:
        return f"an instance of {self.node.name}"

    def p4_apply(self, args: Arguments) -> Value:
        node, out = self.node, args.out
        is_parser = isinstance(node, syntax.ParserDecl)
        # The space keeps a deparser from counting as a parser.
        out.require_block((" parser",) if is_parser else ("control", "deparser"), node.name, args.where)
        if self._applied and any(
            isinstance(each, syntax.Instance | syntax.TableDecl) for each in node.locals
        ):
            raise args.where.unsupported(
                f"applying twice one instance of {node.name}, which has tables or instances"
            )
        self._applied = True

        scope = Scope(out, self._scope.path, self._scope)
        out.emit(f"/* {scope.path.replace('*', '')} */")
        with inlined(node.name, node.params, args, scope):
            for each in node.locals:
                declare(each, scope)
            if isinstance(node, syntax.ParserDecl):
                StateMachine(node, scope).emit()
            elif isinstance(node, syntax.ControlDecl):
                execute(node.body, scope)
        return NOTHING


def built_in_scope(out: Function) -> Scope:
    def pair(name: str, args: Arguments) -> Value:
        first, second = args.take("t1", "t2")
        return operators.binary(name, first, second, args.where)

    def size(unit: int, args: Arguments) -> Value:
        width = sum(field.type.width for field in flatten(args.take("h")[0], args.where))
        return constant(operators.bits(32, args.where), -(-width // unit))

    def invalidate(args: Arguments) -> Value:
        (field,) = args.take("field")
        if not isinstance(field, Variable) or not field.written:
            raise args.where.unsupported("invalidating anything but ucast_egress_port")
        args.out.emit(f"{field.written} = 0;")
        return NOTHING

    names: dict[str, Value] = {
        "bool": BOOL,
        "int": INTEGER,
        "packet_in": packets.PACKET_IN,
        "packet_out": packets.PACKET_OUT,
        "port_metadata_unpack": Method(packets.port_metadata_unpack),
        "min": Method(functools.partial(pair, "min")),
        "max": Method(functools.partial(pair, "max")),
        "sizeInBits": Method(functools.partial(size, 1)),
        "sizeInBytes": Method(functools.partial(size, 8)),
        "invalidate": Method(invalidate),
    }
    return Scope(out, names=names)


def declare(node: syntax.Node, scope: Scope) -> None:
    match node:
        case syntax.Typedef():
            scope.declare(node.name, data_type(node.type, scope), node.where)
        case syntax.StructDecl():
            scope.declare(node.name, _struct(node, scope), node.where)
        case syntax.EnumDecl():
            scope.declare(node.name, _enum(node, scope), node.where)
        case syntax.ActionDecl():
            scope.declare(node.name, Action(node, _as_of_now(scope)), node.where)
        case syntax.TableDecl():
            scope.declare(node.name, Table(node, _as_of_now(scope)), node.where)
        case syntax.BlockDecl():
            scope.declare(node.name, BlockType(node, _as_of_now(scope)), node.where)
        case syntax.Instance():
            scope.declare(node.name, _instance(node, _as_of_now(scope)), node.where)
        case _:
            execute(node, scope)


def _as_of_now(scope: Scope) -> Scope:
    """Snapshot a scope, so that a body inlined later sees only earlier names and cannot call itself."""
    return Scope(scope.out, scope.path, scope.parent, dict(scope.names))


def _instance(node: syntax.Instance, scope: Scope) -> Value:
    if not isinstance(node.type, syntax.NamedType):
        raise node.where.error("this type has no instances")
    name = scope.control_plane_name(node, node.name)
    args = arguments(node.type.name, node.args, node.type.args, scope, node.where)
    if node.method and node.type.name not in ("RegisterAction", "RegisterAction2"):
        raise node.where.error(f"{node.type.name} has no method to define")
    if node.type.name in _EXTERNS:
        if node.type.name == "Checksum" and not scope.path:
            raise node.where.unsupported("a Checksum outside a parser or deparser")
        is_software_only = "software_only" in node.annotations
        return _EXTERNS[node.type.name](stateful.Declaration(args, name, node.method, is_software_only))
    type_ = evaluate_type(node.type, scope)
    if not isinstance(type_, BlockType):
        raise node.where.error(f"{type_.describe()} has no instances")
    return Block(type_, name, args)


def _struct(node: syntax.StructDecl, scope: Scope) -> StructType:
    fields: dict[str, DataType] = {}
    for field in node.fields:
        if field.name in fields:
            raise field.where.error(f"{node.name} has two fields named {field.name}")
        fields[field.name] = type_ = data_type(field.type, scope)
        if node.keyword == "header" and not isinstance(type_, ScalarType):
            raise field.where.unsupported("a struct or a header inside a header")
    return StructType(node.name, node.keyword == "header", fields)


def _enum(node: syntax.EnumDecl, scope: Scope) -> EnumType:
    if any((member.value is None) != (node.type is None) for member in node.members):
        raise node.where.error("the members of an enum have values if, and only if, it has a width")
    if node.type is None:
        return EnumType(32, node.name, False, {member.name: i for i, member in enumerate(node.members)})
    type_ = stateful.bits_type(data_type(node.type, scope), node.where)
    members = {
        member.name: operators.known(
            operators.convert(evaluate(member.value, scope), type_, member.where), member.where
        )
        for member in node.members
        if member.value
    }
    return EnumType(type_.width, node.name, True, members)
