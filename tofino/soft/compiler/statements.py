"""Compiles statements, and inlines actions and other calls."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from distcache.tofino.soft.compiler import keysets, operators, syntax
from distcache.tofino.soft.compiler.context import Arguments, Function, Method, Scope
from distcache.tofino.soft.compiler.expressions import (
    assign,
    coerce,
    condition,
    data_type,
    evaluate,
    evaluate_type,
    writable,
)
from distcache.tofino.soft.compiler.preprocess import Where
from distcache.tofino.soft.compiler.values import (
    INTEGER,
    NOTHING,
    Composite,
    Data,
    DataType,
    Scalar,
    Value,
    Variable,
    leaves,
    read_only,
)


class Action(Method):
    """A P4 action, whose body is inlined wherever it is called."""

    def __init__(self, node: syntax.ActionDecl, scope: Scope) -> None:
        super().__init__(self.run)
        self.node = node
        self.name = scope.control_plane_name(node, node.name)
        self.scope = scope

    def describe(self) -> str:
        return f"the action {self.node.name}"

    def run(self, args: Arguments) -> Value:
        # An action of the top level is emitted into the function that calls it.
        inner = Scope(args.out, self.scope.path, self.scope)
        with inlined(self.node.name, self.node.params, args, inner, shares_variables=True):
            execute(self.node.body, inner)
        return NOTHING


@dataclass
class ActionRun(Value):
    """The value of `action_run`, which says which of a table's actions ran."""

    position: Scalar
    actions: list[Action]


def execute(node: syntax.Node, scope: Scope) -> None:
    out, where = scope.out, node.where
    match node:
        case syntax.Block():
            inner = scope.nested()
            for statement in node.statements:
                execute(statement, inner)
        case syntax.Constant():
            scope.declare(node.name, _constant(node, scope), where)
        case syntax.Variable():
            variable = out.allocate(data_type(node.type, scope), node.name)
            if node.value:
                assign(out, variable, evaluate(node.value, scope), where)
            scope.declare(node.name, variable, where)
        case syntax.Assign():
            assign(out, evaluate(node.target, scope), evaluate(node.value, scope), where)
        case syntax.Evaluate():
            if not isinstance(node.call, syntax.Call):
                raise where.error("this statement does nothing")
            evaluate(node.call, scope)
        case syntax.If():
            arms = [(condition(node.condition, scope).code, node.then), (None, node.otherwise)]
            out.branch(
                [(test, functools.partial(execute, body, scope.nested())) for test, body in arms if body]
            )
        case syntax.Switch():
            _switch(node, scope)
        case syntax.Jump():
            out.require_block(("control", "deparser"), node.keyword, where)
            out.leave(whole_block=node.keyword == "exit")
        case syntax.Empty():
            pass
        case _:
            raise where.unsupported("this declaration here")


def _constant(node: syntax.Constant, scope: Scope) -> Data:
    type_ = INTEGER if evaluate_type(node.type, scope) == INTEGER else data_type(node.type, scope)
    value = coerce(evaluate(node.value, scope), type_, node.where)
    for leaf in leaves(value):
        operators.known(leaf, node.where)
    return value


def _switch(node: syntax.Switch, scope: Scope) -> None:
    subject = evaluate(node.subject, scope)

    def test(label: syntax.Node) -> str:
        if not isinstance(subject, ActionRun):
            value = operators.scalar(subject, node.where)
            return keysets.test([value], [keysets.match(label, value.type, scope)])
        action = evaluate(label, scope)
        position = next((i for i, each in enumerate(subject.actions) if each is action), None)
        if position is None:
            raise label.where.error(f"{action.describe()} is not one of the table's actions")
        return f"{subject.position.code} == {position}"

    arms = []
    labels: list[syntax.Node] = []
    for case in node.cases:
        labels.append(case.label)
        is_default = isinstance(case.label, syntax.Anything)
        if is_default and case is not node.cases[-1]:
            raise case.where.error("default must be the last label")
        if case.body:
            tests = [f"({test(label)})" for label in labels if not isinstance(label, syntax.Anything)]
            arms.append(
                (None if is_default else " || ".join(tests), functools.partial(execute, case.body, scope))
            )
            labels = []
    scope.out.branch(arms)


@contextlib.contextmanager
def inlined(
    name: str, params: Sequence[syntax.Param], args: Arguments, inner: Scope, shares_variables: bool = False
) -> Iterator[None]:
    """Declares the parameters in `inner`, with P4's copy-in and copy-out around the body.

    A header or struct is passed without copying where no one could tell: the callee has no other way to
    it, through its scope (`shares_variables`) or through another argument.
    """
    out, where = args.out, args.where
    values = args.take(*(param.name for param in params))
    written = [
        {place.root for place in writable(value, where)} if param.direction in ("out", "inout") else set()
        for param, value in zip(params, values, strict=True)
    ]
    copy_out: list[str] = []
    for position, (param, value) in enumerate(zip(params, values, strict=True)):
        type_ = evaluate_type(param.type, inner)
        if not isinstance(type_, DataType):
            if value is not type_:
                raise where.error(f"{param.name} must be {type_.describe()}, not {value.describe()}")
            inner.declare(param.name, value, param.where)
            continue
        data = coerce(value, type_, where)
        is_output = param.direction in ("out", "inout")
        if is_output and data is not value:
            raise where.error(f"{param.name} must be {type_}, not {value.describe()}")
        others = set().union(*written[:position], *written[position + 1 :])
        aliased = shares_variables or data is not value or any(leaf.code in others for leaf in leaves(data))
        if (isinstance(data, Scalar) and data.const is None) or (isinstance(data, Composite) and aliased):
            original, data = data, out.allocate(type_, param.name)
            out.emit(*_copy(out, original, data))
            copy_out += _copy(out, data, original) if is_output else []
        if param.direction == "out" and isinstance(data, Composite):
            _invalidate_headers(out, data, where)
        inner.declare(param.name, data if is_output else read_only(data), param.where)
    with out.frame(name, copy_out):
        yield


def _copy(out: Function, source: Data, target: Data) -> list[str]:
    """Return C that copies a value. Copying a field that was never set does not count as setting it."""
    lines = []
    for a, b in zip(leaves(source), leaves(target), strict=True):
        assert isinstance(b, Variable)
        if isinstance(a, Variable) and a.written:
            b.written = b.written or out.variable(a.type, "written").code
            lines.append(f"{b.code} = {a.code}; {b.written} = {a.written};")
        else:
            lines.append(b.store(a.code))
    return lines


def _invalidate_headers(out: Function, value: Composite, where: Where) -> None:
    for header in value.headers():
        out.emit(writable(header, where)[0].store("0"))
