"""Parses preprocessed P4 into the syntax tree, with the grammar in p4.lark."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken
from lark.lark import PostLex

from distcache.tofino.soft.compiler import syntax
from distcache.tofino.soft.compiler.preprocess import Source, Where
from distcache.tofino.soft.compiler.subset import BUILT_IN_TYPES, REFUSED_ANNOTATIONS, REFUSED_WORDS


class _KeepAnnotations(PostLex):
    """Keeps in the lexer two terminals that no rule uses."""

    always_accept = ("ANNOTATION", "STRING")

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        return stream


@functools.cache
def _parser() -> Lark:
    grammar = Path(__file__).with_name("p4.lark").read_text()
    return Lark(grammar, parser="lalr", lexer="basic", postlex=_KeepAnnotations(), propagate_positions=True)


def parse(source: Source) -> list[syntax.Node]:
    return _SourceParser(source).run()


class _SourceParser:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._annotations: dict[int | None, dict[str, str]] = {}
        """The annotations, by the position of the token that follows them."""

    def run(self) -> list[syntax.Node]:
        parser = _parser().parse_interactive("")
        try:
            for token in self._classify(self._without_annotations(deque(_parser().lex(self._source.text)))):
                parser.feed_token(token)
            end = Token("$END", "", line=len(self._source.origins))
            declarations: list[syntax.Node] = self._build(parser.feed_token(end))
        except UnexpectedCharacters as error:
            raise self._where(error.line).error(f"unexpected character {error.char!r}") from None
        except UnexpectedToken as error:
            found = "end of the program" if error.token.type == "$END" else f"`{error.token}`"
            hint = "this is not P4, or not in the subset that the software switch runs"
            if error.token.type == "NAME":
                hint = f"a type is not declared, or {hint}"
            raise self._where(error.token.line).error(f"unexpected {found}: {hint}") from None
        return declarations

    def _where(self, line: int | None) -> Where:
        origins = self._source.origins
        return origins[(line or 1) - 1] if origins else Where(str(self._source.path), 1)

    def _without_annotations(self, pending: deque[Token]) -> list[Token]:
        tokens = []
        found: dict[str, str] = {}
        while pending:
            token = pending.popleft()
            if token.type != "ANNOTATION":
                tokens.append(token)
                if found:
                    self._annotations[token.start_pos], found = found, {}
                continue
            if token in REFUSED_ANNOTATIONS:
                raise self._where(token.line).unsupported(token)
            body: list[Token] = []
            depth = 0
            while pending and (depth or (not body and pending[0] == "(")):
                body.append(pending.popleft())
                depth += (body[-1] == "(") - (body[-1] == ")")
            found[token[1:]] = "".join(body[1:-1]).strip('"')
        return tokens

    def _classify(self, tokens: list[Token]) -> Iterator[Token]:
        """Marks the names of types, and the angle brackets around their arguments."""
        types = set(BUILT_IN_TYPES)
        padded = ["", *tokens, "", ""]
        declaring = ""
        brackets: list[str] = []

        def is_type(position: int) -> bool:
            return padded[position] in types and "." not in (padded[position - 1], padded[position + 1])

        for position, token in enumerate(tokens, 1):
            before, after = padded[position - 1], padded[position + 1]
            if token in REFUSED_WORDS and before != "." and token not in types:
                raise self._where(token.line).unsupported(REFUSED_WORDS[token])
            if token == "int" and after == "<":
                raise self._where(token.line).unsupported("signed integers")
            if token == "[" and (is_type(position - 1) or padded[position + 2] == "]"):
                raise self._where(token.line).unsupported("header stacks")
            if token in ("typedef", "enum", "header", "struct", "parser", "control"):
                declaring = token
            elif declaring and token.type == "NAME" and after in (";", "{", "(", "<") and not brackets:
                types.add(token)
                declaring = ""

            if token.type == "NAME" and is_type(position):
                yield token.update("TYPE")
            elif token == "<" and (before == "bit" or after == "bit" or is_type(position + 1)):
                brackets.append("<")
                yield token.update("_OPEN")
            elif token in (">", ">>") and brackets[-len(token) :] == ["<"] * len(token):
                del brackets[-len(token) :]
                yield from [token.update("_CLOSE", ">")] * len(token)
            else:
                if token == "(":
                    brackets.append("(")
                elif token == ")":
                    del brackets[-1:]
                yield token

    def _build(self, tree: Tree[Token] | Token | None) -> Any:
        if not isinstance(tree, Tree):
            return tree and str(tree)
        children = [self._build(child) for child in tree.children]
        if tree.data in ("list", "first"):
            return children if tree.data == "list" else children[0]
        # The annotations of a key come last, before its semicolon.
        position = tree.meta.end_pos - 1 if tree.data == "key_decl" else tree.meta.start_pos
        node = getattr(syntax, tree.data.title().replace("_", ""))
        return node(self._where(tree.meta.line), *children, annotations=self._annotations.get(position, {}))
