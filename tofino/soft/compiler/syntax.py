"""The syntax tree. Fields follow the order of the rules in p4.lark."""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache.tofino.soft.compiler.preprocess import Where


@dataclass
class Node:
    where: Where
    annotations: dict[str, str] = field(default_factory=dict, kw_only=True)


# Types


@dataclass
class BitType(Node):
    width: Node | None


@dataclass
class NamedType(Node):
    name: str
    args: list[Node] | None


# Expressions


@dataclass
class Name(Node):
    name: str


@dataclass
class Number(Node):
    text: str


@dataclass
class Boolean(Node):
    text: str


@dataclass
class Member(Node):
    base: Node
    name: str


@dataclass
class Slice(Node):
    base: Node
    high: Node
    low: Node


@dataclass
class Call(Node):
    function: Node
    type_args: list[Node] | None
    args: list[Node]


@dataclass
class Construct(Node):
    name: str
    args: list[Node]


@dataclass
class Named(Node):
    name: str
    value: Node


@dataclass
class ListExpr(Node):
    items: list[Node]


@dataclass
class Cast(Node):
    type: Node
    operand: Node


@dataclass
class Unary(Node):
    op: str
    operand: Node


@dataclass
class Binary(Node):
    left: Node
    op: str
    right: Node


@dataclass
class Choice(Node):
    condition: Node
    then: Node
    otherwise: Node


# Key sets


@dataclass
class Anything(Node):
    pass


@dataclass
class Masked(Node):
    value: Node
    mask: Node


@dataclass
class Span(Node):
    low: Node
    high: Node


@dataclass
class Case(Node):
    """A case of a select, or an entry of a table."""

    keysets: list[Node]
    target: Node


# Statements


@dataclass
class Block(Node):
    statements: list[Node]


@dataclass
class Assign(Node):
    target: Node
    value: Node


@dataclass
class Evaluate(Node):
    call: Node


@dataclass
class If(Node):
    condition: Node
    then: Node
    otherwise: Node | None


@dataclass
class SwitchCase(Node):
    label: Node
    body: Block | None


@dataclass
class Switch(Node):
    subject: Node
    cases: list[SwitchCase]


@dataclass
class Jump(Node):
    keyword: str


@dataclass
class Empty(Node):
    pass


# Declarations


@dataclass
class Constant(Node):
    type: Node
    name: str
    value: Node


@dataclass
class Variable(Node):
    type: Node
    name: str
    value: Node | None


@dataclass
class Typedef(Node):
    type: Node
    name: str


@dataclass
class FieldDecl(Node):
    type: Node
    name: str


@dataclass
class StructDecl(Node):
    keyword: str
    name: str
    fields: list[FieldDecl]


@dataclass
class EnumMember(Node):
    name: str
    value: Node | None


@dataclass
class EnumDecl(Node):
    type: Node | None
    name: str
    members: list[EnumMember]


@dataclass
class Param(Node):
    direction: str | None
    type: Node
    name: str


@dataclass
class ActionDecl(Node):
    """An action, or the `apply` method of a RegisterAction."""

    name: str
    params: list[Param]
    body: Block


@dataclass
class Instance(Node):
    type: Node
    args: list[Node]
    name: str
    method: ActionDecl | None


@dataclass
class KeyDecl(Node):
    expression: Node
    match: str


@dataclass
class Property(Node):
    const: str | None
    name: str
    value: Node | list[Node]


@dataclass
class TableDecl(Node):
    name: str
    properties: list[Property]


@dataclass
class Select(Node):
    subjects: list[Node]
    cases: list[Case]


@dataclass
class State(Node):
    name: str
    statements: list[Node]
    transition: Node | None


@dataclass
class BlockDecl(Node):
    name: str
    params: list[Param]
    constructor_params: list[Param] | None
    locals: list[Node]


@dataclass
class ParserDecl(BlockDecl):
    states: list[State]


@dataclass
class ControlDecl(BlockDecl):
    body: Block
