"""The preprocessor. It handles comments, includes and conditions, and records where each line came from."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from distcache.core.errors import ConfigError
from distcache.tofino.soft.compiler.macros import MacroError, Macros, UnclosedCallError
from distcache.tofino.soft.errors import CompileError

SYSTEM_INCLUDES = Path(__file__).parent.parent / "p4include"

_COMMENT_OR_STRING = re.compile(r'"(?:\\.|[^"\\\n])*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_DEEPEST_INCLUDE = 32


@dataclass(frozen=True)
class Where:
    """A file and line of the P4 source, for error messages."""

    file: str
    line: int

    def error(self, reason: str) -> CompileError:
        return CompileError(self.file, self.line, reason)

    def unsupported(self, what: str) -> CompileError:
        return self.error(f"the software switch does not support {what}")


@dataclass(frozen=True)
class Source:
    """A whole program with no comments, directives or blank lines."""

    path: Path
    text: str
    origins: list[Where]
    """The origin of each line of `text`."""


@dataclass
class _Condition:
    opened: Where
    active: bool
    settled: bool
    """A branch was taken already, or the whole #if is skipped."""


def preprocess(path: Path, defines: Mapping[str, object]) -> Source:
    reader = _Reader()
    try:
        for name, value in defines.items():
            reader.macros.define(f"{name} {1 if value is None or value is True else value or 0}")
        reader.read(path, path.read_text(encoding="utf-8", errors="replace"), depth=0)
    except OSError as error:
        raise ConfigError(f"cannot read {error.filename}: {error.strerror}") from error
    except MacroError as error:
        raise ConfigError(f"{path}: {error}") from None
    return Source(path, "\n".join(reader.lines), reader.origins)


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    def blank(found: re.Match[str]) -> str:
        return found[0] if found[0].startswith('"') else " " + "\n" * found[0].count("\n")

    joined: list[str] = []
    for number, line in enumerate([*_COMMENT_OR_STRING.sub(blank, text).split("\n"), ""], 1):
        line = line.rstrip()
        joined.append(line.removesuffix("\\"))
        if not line.endswith("\\"):
            yield number - len(joined) + 1, " ".join(joined).strip()
            joined = []


class _Reader:
    def __init__(self) -> None:
        self.macros = Macros()
        self.lines: list[str] = []
        self.origins: list[Where] = []

    def read(self, path: Path, text: str, depth: int) -> None:
        conditions: list[_Condition] = []
        lines = _logical_lines(text)
        for number, line in lines:
            where = Where(str(path), number)
            try:
                if directive := re.fullmatch(r"#\s*(\w*)\s*(.*)", line):
                    name, rest = directive.groups()
                    if not self._condition(name, rest, conditions, where) and _active(conditions):
                        self._directive(name, rest, where, depth)
                elif line and _active(conditions):
                    self.lines.append(self._expand(line, lines))
                    self.origins.append(where)
            except MacroError as error:
                raise where.error(str(error)) from None
            except RecursionError:
                raise where.error("this is nested too deeply") from None
        if conditions:
            raise conditions[-1].opened.error("this #if has no #endif")

    def _expand(self, line: str, following: Iterator[tuple[int, str]]) -> str:
        while True:
            try:
                return self.macros.expand(line)
            except UnclosedCallError:
                more = next(following, None)
                if more is None:
                    raise
                line += " " + more[1]

    def _condition(self, name: str, rest: str, conditions: list[_Condition], where: Where) -> bool:
        """Returns whether the directive is one of the #if family."""
        if name in ("if", "ifdef", "ifndef"):
            conditions.append(_Condition(where, active=False, settled=not _active(conditions)))
        elif name not in ("elif", "else", "endif"):
            return False
        elif not conditions:
            raise where.error(f"#{name} without #if")
        if name == "endif":
            conditions.pop()
            return True
        test = {"ifdef": f"defined {rest}", "ifndef": f"!defined {rest}", "else": "1"}.get(name, rest)
        top = conditions[-1]
        top.active = not top.settled and self.macros.is_true(test)
        top.settled |= top.active
        return True

    def _directive(self, name: str, rest: str, where: Where, depth: int) -> None:
        if name == "define":
            self.macros.define(rest)
        elif name == "undef":
            self.macros.undefine(rest)
        elif name == "error":
            raise where.error(rest)
        elif name == "include":
            self._include(rest, where, depth)
        else:
            raise where.unsupported(f"#{name}")

    def _include(self, argument: str, where: Where, depth: int) -> None:
        if not re.fullmatch(r'<[^>\0]+>|"[^"\0]+"', argument):
            raise where.error('#include takes <file> or "file"')
        if depth == _DEEPEST_INCLUDE:
            raise where.error("includes are nested too deeply; does a file include itself?")
        folders = [SYSTEM_INCLUDES] if argument[0] == "<" else [Path(where.file).parent, SYSTEM_INCLUDES]
        path = next((path for folder in folders if (path := folder / argument[1:-1]).is_file()), None)
        if path is None:
            raise where.error(f"cannot find {argument}")
        self.read(path, path.read_text(encoding="utf-8", errors="replace"), depth + 1)


def _active(conditions: list[_Condition]) -> bool:
    return not conditions or conditions[-1].active
