"""Writes JUnit XML, the format in which CI systems take test results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal
from xml.etree import ElementTree

from distcache.core.text import printable

# A case "failed" if it ran and found a fault, and ends in an "error" if it could not run.
Status = Literal["passed", "failed", "error", "skipped"]

_TAGS = {"failed": "failure", "error": "error", "skipped": "skipped"}


@dataclass(frozen=True)
class Case:
    """One test case. Its message says why it has not passed, or else what it has measured."""

    group: str
    name: str
    status: Status
    message: str = ""
    seconds: float = 0.0


def document(
    title: str,
    cases: Sequence[Case],
    properties: Mapping[str, object],
    *,
    seconds: float | None = None,
    output: str = "",
) -> bytes:
    """Return a document of one suite, which took `seconds`, or else the sum of its cases' times."""
    statuses = [case.status for case in cases]
    root = ElementTree.Element("testsuites")
    suite = _add(
        root,
        "testsuite",
        name=title,
        tests=len(cases),
        failures=statuses.count("failed"),
        errors=statuses.count("error"),
        skipped=statuses.count("skipped"),
        time=f"{sum(case.seconds for case in cases) if seconds is None else seconds:.3f}",
    )
    if properties:
        listed = _add(suite, "properties")
        for name, value in properties.items():
            _add(listed, "property", name=name, value=value)
    for case in cases:
        element = _add(
            suite, "testcase", classname=f"{title}.{case.group}", name=case.name, time=f"{case.seconds:.3f}"
        )
        if case.status != "passed":
            # Some CI systems show the attribute, and others the text.
            _add(element, _TAGS[case.status], case.message, message=case.message)
        elif case.message:
            _add(element, "system-out", case.message)
    if output:
        _add(suite, "system-out", output)
    ElementTree.indent(root)
    written: bytes = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return written + b"\n"


def _add(parent: ElementTree.Element, tag: str, text: str = "", **attributes: object) -> ElementTree.Element:
    plain = {name: printable(str(value)) for name, value in attributes.items()}
    element = ElementTree.SubElement(parent, tag, plain)
    element.text = printable(text) or None
    return element
