"""Production code does not reach the lab, the tools or the command line's package through a string.

import-linter holds the imports. It cannot see `python -m NAME` in a unit or a playbook, or `import_module`.
Running the `distcache` command is allowed, since that is a public interface.
"""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TOOLS = ("lab", "drills", "verify", "experiments", "app")
PRODUCTION = sorted({"ansible", *(path.parent.name for path in ROOT.glob("*/__init__.py"))} - set(TOOLS))
_NAME = "(?:lab|drills|verify|experiments|cli)"
REFERENCE = re.compile(
    rf"""
    distcache[./]{_NAME}\b
    | from\ distcache\ import\ .*\b{_NAME}\b
    # A module's name or path without the package, to which a caller adds that.
    | (?<![\w./-])[./]*{_NAME}[./](?!json\b|yaml\b)\w+
    | \A\.*{_NAME}\.?\Z
    """,
    re.VERBOSE,
)


def references(name, text):
    """Return what a file says of those packages. In Python only strings count, docstrings aside."""
    strings = [text]
    if name.endswith(".py"):
        nodes = list(ast.walk(ast.parse(text)))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        constants = [
            node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings
        ]
        strings = [value for value in constants if isinstance(value, str)]
    return [found for string in strings for found in REFERENCE.findall(string)]


def test_every_folder_of_production_is_searched():
    assert set(PRODUCTION) >= {
        "agents",
        "ansible",
        "clients",
        "control",
        "core",
        "deploy",
        "servers",
        "tofino",
    }


@pytest.mark.parametrize("folder", PRODUCTION)
def test_no_file_names_a_tool(folder):
    files = [
        path for path in (ROOT / folder).rglob("*") if path.is_file() and "__pycache__" not in path.parts
    ]
    found = {str(path): references(path.name, path.read_text(errors="replace")) for path in files}
    assert found and {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.py", 'import_module("distcache.cli")'),
        ("a.py", 'python("lab.deployed.switch")'),
        ("a.py", 'python(f"drills.{name}")'),
        ("a.py", 'import_module("..verify", __package__)'),
        ("a.py", 'run("python", "-c", "from distcache import core, experiments")'),
        ("install", '"$1/bin/python" -I -m distcache.lab.deployed.steps warm'),
        ("main.yml", "src: ../drills/stores.py"),
    ],
)
def test_a_reference_is_found(name, text):
    assert references(name, text)


def test_prose_and_the_command_are_no_references():
    assert (
        references("a.py", '"""See lab/nodes.py."""\nsay("run `distcache lab up`, or edit lab.yaml")') == []
    )
