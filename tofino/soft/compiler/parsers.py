"""Compiles a P4 parser's states into C labels and jumps."""

from __future__ import annotations

import functools

from distcache.tofino.soft.compiler import keysets, operators, syntax
from distcache.tofino.soft.compiler.context import Scope
from distcache.tofino.soft.compiler.expressions import evaluate
from distcache.tofino.soft.compiler.packets import NO_MATCH, TIMEOUT, fail_parsing
from distcache.tofino.soft.compiler.statements import execute


class StateMachine:
    """Emits the states of one parser."""

    def __init__(self, node: syntax.ParserDecl, scope: Scope) -> None:
        self._node = node
        self._scope = scope
        self._out = scope.out
        self._labels: dict[str, str] = {}
        self._emitted: set[str] = set()
        for state in node.states:
            if state.name in (*self._labels, "accept", "reject"):
                raise state.where.error(f"the state {state.name} is declared twice")
            self._labels[state.name] = scope.unit.fresh(f"state_{state.name}")

    def emit(self) -> None:
        self._go(syntax.Name(self._node.where, "start"))
        for state in self._node.states:
            self._emitted.add(state.name)
            self._out.emit(f"{self._labels[state.name]}:;")
            scope = self._scope.nested()
            for statement in state.statements:
                execute(statement, scope)
            if isinstance(state.transition, syntax.Select):
                self._select(state.transition, scope)
            else:
                self._go(state.transition or syntax.Name(state.where, "reject"))

    def _select(self, node: syntax.Select, scope: Scope) -> None:
        subjects = [operators.scalar(evaluate(each, scope), each.where) for each in node.subjects]
        tests = [keysets.test(subjects, keysets.matches(case, subjects, scope)) for case in node.cases]
        targets = [functools.partial(self._go, case.target) for case in node.cases]
        self._out.branch(list(zip(tests, targets, strict=True)))
        if "1" not in tests:
            fail_parsing(self._out, None, NO_MATCH)

    def _go(self, target: syntax.Node) -> None:
        assert isinstance(target, syntax.Name)
        if target.name in ("accept", "reject"):
            # On the chip, reject ends parsing and nothing more: it neither drops nor sets parser_err.
            self._out.leave(whole_block=target.name == "reject")
            return
        if target.name not in self._labels:
            raise target.where.error(f"the parser {self._node.name} has no state {target.name}")
        if target.name in self._emitted:
            # Every loop has a jump backwards.
            fail_parsing(self._out, "++steps > MAX_PARSER_STATES", TIMEOUT)
        self._out.emit(f"goto {self._labels[target.name]};")
