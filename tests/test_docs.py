import re
from pathlib import Path

import pytest

import distcache
from distcache.core import topology
from distcache.core.topology import spec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(page, language):
    (text,) = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    return text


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
