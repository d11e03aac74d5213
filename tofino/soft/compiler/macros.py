"""Defines and expands the preprocessor's macros, and evaluates the conditions of #if."""

from __future__ import annotations

import operator
import re
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

_TOKEN = re.compile(r'"(?:\\.|[^"\\])*"|\w+|##|\s+|.', re.ASCII)
_DEFINITION = re.compile(r"([A-Za-z_]\w*)(?:\(([\w\s,]*)\))?(?![\w(])(.*)", re.ASCII)
_MOST_EXPANSIONS = 100_000


class MacroError(Exception):
    """A macro or condition is malformed. The caller adds the file and line."""


class UnclosedCallError(MacroError):
    """A macro's arguments go on past the end of the text."""


@dataclass(frozen=True)
class _Token:
    text: str
    hidden: frozenset[str] = frozenset()
    """The macros that produced this token, and so may not expand it again."""


@dataclass(frozen=True)
class _Macro:
    params: list[str] | None
    body: list[str]


class Macros:
    """The macros that are defined at one point of the source."""

    def __init__(self) -> None:
        self._macros: dict[str, _Macro] = {}
        self._expansions = 0

    def __contains__(self, name: str) -> bool:
        return name in self._macros

    def define(self, text: str) -> None:
        found = _DEFINITION.fullmatch(text)
        if not found:
            raise MacroError(f"cannot read the macro definition `{text}`")
        name, params, body = found.groups()
        names = None if params is None else params.replace(",", " ").split()
        self._macros[name] = _Macro(names, _TOKEN.findall(re.sub(r"\s*##\s*", "##", body.strip())))

    def undefine(self, name: str) -> None:
        self._macros.pop(name, None)

    def expand(self, text: str) -> str:
        self._expansions = 0
        return "".join(token.text for token in self._expand(map(_Token, _TOKEN.findall(text))))

    def is_true(self, condition: str) -> bool:
        pattern = r"\bdefined\s*(?:\(\s*(\w+)\s*\)|(\w+))"
        text = self.expand(re.sub(pattern, lambda m: str(int((m[1] or m[2]) in self)), condition))
        tokens = deque(re.findall(r"\w+|&&|\|\||[<>=!]=|<<|>>|\S", text))
        try:
            value = _evaluate(tokens, 0)
        except (IndexError, ValueError, ArithmeticError):
            value = None
        if value is None or tokens:
            raise MacroError(f"cannot evaluate the condition `{condition}`")
        return bool(value)

    def _expand(self, tokens: Iterable[_Token]) -> list[_Token]:
        pending, done = deque(tokens), []
        while pending:
            token = pending.popleft()
            macro = None if token.text in token.hidden else self._macros.get(token.text)
            called = macro and next((each.text for each in pending if each.text.strip()), "") == "("
            if macro is None or (macro.params is not None and not called):
                done.append(token)
                continue
            self._expansions += 1
            if self._expansions > _MOST_EXPANSIONS:
                raise MacroError(f"the macro {token.text} expands without end")
            arguments = {} if macro.params is None else _take_arguments(token.text, macro.params, pending)
            hidden = token.hidden | {token.text}
            body = [_Token(each.text, each.hidden | hidden) for each in self._substitute(macro, arguments)]
            # The spaces keep an expansion from merging with its neighbours.
            pending.extendleft(reversed([_Token(" "), *body, _Token(" ")]))
        return done

    def _substitute(self, macro: _Macro, arguments: dict[str, list[_Token]]) -> list[_Token]:
        result: list[_Token] = []
        for before, text, after in zip(["", *macro.body], macro.body, [*macro.body[1:], ""], strict=False):
            if text == "##" or (text == "#" and after in arguments):
                continue
            tokens = arguments.get(text, [_Token(text)])
            if before == "#" and text in arguments:
                tokens = [_Token('"' + "".join(token.text for token in tokens) + '"')]
            elif text in arguments and "##" not in (before, after):
                tokens = _stripped(self._expand(tokens))
            tokens = tokens or [_Token("")]
            if before == "##" and result:
                tokens = [_Token(result.pop().text + tokens[0].text), *tokens[1:]]
            result += tokens
        return result


def _stripped(tokens: list[_Token]) -> list[_Token]:
    solid = [i for i, token in enumerate(tokens) if token.text.strip()]
    return tokens[solid[0] : solid[-1] + 1] if solid else []


def _take_arguments(name: str, params: list[str], pending: deque[_Token]) -> dict[str, list[_Token]]:
    while pending.popleft().text != "(":
        pass
    arguments: list[list[_Token]] = [[]]
    depth = 0
    while pending:
        token = pending.popleft()
        depth += (token.text == "(") - (token.text == ")")
        if depth < 0:
            given = [_stripped(argument) for argument in arguments]
            if len(given) != len(params) and (params or given != [[]]):
                raise MacroError(f"the macro {name} takes {len(params)} argument(s), not {len(given)}")
            return dict(zip(params, given, strict=False))
        if token.text == "," and depth == 0:
            arguments.append([])
        else:
            arguments[-1].append(token)
    raise UnclosedCallError(f"the arguments of the macro {name} are never closed")


_LEVELS: list[dict[str, Callable[[int, int], int]]] = [
    {"||": lambda a, b: bool(a or b)},
    {"&&": lambda a, b: bool(a and b)},
    {"|": operator.or_},
    {"^": operator.xor},
    {"&": operator.and_},
    {"==": operator.eq, "!=": operator.ne},
    {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    {"<<": lambda a, b: a << min(b, 64), ">>": operator.rshift},
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.floordiv, "%": operator.mod},
]
_PREFIXES: dict[str, Callable[[int], int]] = {"!": operator.not_, "-": operator.neg, "~": operator.invert}


def _evaluate(tokens: deque[str], level: int) -> int:
    if level < len(_LEVELS):
        value = _evaluate(tokens, level + 1)
        while tokens and tokens[0] in _LEVELS[level]:
            value = _LEVELS[level][tokens.popleft()](value, _evaluate(tokens, level + 1))
        return value
    token = tokens.popleft()
    if token in _PREFIXES:
        return _PREFIXES[token](_evaluate(tokens, level))
    if token == "(":
        value = _evaluate(tokens, 0)
        if tokens.popleft() != ")":
            raise ValueError(token)
        return value
    return 0 if token.isidentifier() else int(token, 0)
