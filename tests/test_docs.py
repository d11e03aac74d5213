"""The docs' links, paths and examples are true of the repository. test_tutorial.py runs the tutorial."""

import fnmatch
import functools
import re
from pathlib import Path

import pytest

import distcache
from distcache.core import topology
from distcache.core.topology import spec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# The others at the top are made by tools, or by running the docs' commands.
FOLDERS = {".ci", ".github", "ansible", "docs", "examples", "tests"} | {
    path.parent.name for path in ROOT.glob("*/__init__.py")
}
SOURCE_SUFFIXES = (".py", ".p4", ".lua", ".thrift")


def example(page, language):
    (text,) = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    return text


@functools.cache
def source_files():
    paths = (path for folder in FOLDERS for path in (ROOT / folder).rglob("*"))
    return [
        f"/{path.relative_to(ROOT)}" for path in (*ROOT.iterdir(), *paths) if path.suffix in SOURCE_SUFFIXES
    ]


def missing_paths(text):
    """Return the paths in backticks that the repository lacks.

    A path starts with one of our folders, and may have wildcards. A source file may also be given by the end
    of its path.
    """
    spans = re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    missing = []
    for word in (word for span in spans for word in span.split() if re.fullmatch(r"[\w.*][\w.*/-]*", word)):
        if "/" in word and word.split("/")[0] in FOLDERS and any(ROOT.glob(word.rstrip("/"))):
            continue
        if word.endswith(SOURCE_SUFFIXES):
            if not fnmatch.filter(source_files(), f"*/{word}"):
                missing.append(word)
        elif "/" in word and word.split("/")[0] in FOLDERS:
            missing.append(word)
    return missing


def test_a_path_that_does_not_exist_is_noticed():
    present = "`core/protocol/` `pytest tests/p4_16` `include/common.p4` `docs/*.md` `run/private/`"
    absent = ["core/keys.py", "lab/sim/", "include/none.p4", "none.py"]
    assert missing_paths(present + "".join(f" `{path}`" for path in absent)) == absent


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_paths_exist(page):
    assert missing_paths(page.read_text()) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


def test_the_pages_that_code_and_messages_name_exist():
    files = [ROOT / path[1:] for path in source_files() if not path.startswith("/tests/")]
    files += [*ROOT.glob("examples/**/*.yaml"), *ROOT.glob(".github/**/*.yml"), *ROOT.glob(".ci/*")]
    named = {name for path in files for name in re.findall(r"docs/[\w-]+\.md", path.read_text())}
    assert "docs/stores.md" in named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_clients_example_runs(lab):
    exec(example("client.md", "python").replace("127.0.0.1:7890", lab.service), {})
    assert sum(store.exists("greeting") for store in lab.stores()) == 0


def test_every_public_name_is_described():
    text = (ROOT / "docs/client.md").read_text()
    assert [name for name in distcache.__all__ if f"`{name}" not in text] == []


def test_the_topology_page_has_every_key_and_a_sound_example():
    assert len(topology.parse(example("topology.md", "yaml")).servers) == 3
    text = (ROOT / "docs/topology.md").read_text()
    sections = (spec.TopologySpec, spec.LeafSpec, spec.ServerSpec, spec.UplinkSpec, spec.DeploySpec)
    assert [key for section in sections for key in section.model_fields if f"`{key}`" not in text] == []


def test_the_example_story_is_one_that_the_tests_run():
    story = ROOT / "tests/verify/simulation/stories/late-replacement.txt"
    assert example("simulation.md", "story") == story.read_text()
