"""The names, commands, flags and Thrift definitions of the first release are all still there."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import thriftpy2

from support.programs import RELEASE_COMMIT, ROOT
from support.release import CURRENT, lost

pytestmark = pytest.mark.release

# The release's docs show these modules' contents without naming each, so all that they export counts.
MODULES = {
    "distcache",
    "distcache.lab.packets",
    "distcache.tofino.bfrt",
    "distcache.tofino.driver",
    "distcache.tofino.soft",
}
# The docs name the first, and deployments and labs start the daemons as the others.
PROGRAMS = ("distcache.lab.packets", "distcache.agents", "distcache.control", "distcache.servers")


def docs_of(installation):
    pages = [installation.source / "README.md", *(installation.source / "docs").glob("*.md")]
    return "\n".join(page.read_text() for page in pages)


@pytest.fixture(scope="module")
def interfaces(first_release):
    """The release's interface and ours, with every dotted name that its docs have."""
    names = MODULES | set(re.findall(r"\bdistcache(?:\.\w+)+", docs_of(first_release)))
    program = Path(__file__).with_name("describe_interface.py")
    return [json.loads(each.run(program, *names).stdout) for each in (first_release, CURRENT)]


def test_the_installed_release_is_that_commit_and_sees_none_of_our_code(first_release):
    script = "import distcache; print(*distcache.__path__)"
    package = Path(first_release.run("-c", script, cwd=ROOT).stdout.strip())
    assert package.is_relative_to(first_release.python.parents[1])
    files = sorted(package.rglob("*.py"))
    hashes = subprocess.check_output(["git", "hash-object", "--no-filters", *files], cwd=ROOT, text=True)
    listing = subprocess.check_output(["git", "ls-tree", "-r", RELEASE_COMMIT], cwd=ROOT, text=True)
    assert set(hashes.split()) == set(re.findall(r"blob (\w+)\t(?!tests/).*\.py$", listing, re.MULTILINE))
    script = "from importlib.util import find_spec; print(bool(find_spec('distcache.verify')))"
    assert [each.run("-c", script).stdout for each in (first_release, CURRENT)] == ["False\n", "True\n"]


def test_the_comparison_finds_what_is_removed_or_changed_and_allows_additions():
    old = {"a": [{"b": 1}], "c": [1], "d": None}
    assert lost(old, {"a": [{"b": 1, "new": 2}], "c": [1], "d": None, "e": 3}) == []
    assert lost(old, {"a": [{"b": 2}], "c": [1, 2]}) == [
        "/d is absent",
        "/a/0/b was 1 and is 2",
        "/c was [1] and is [1, 2]",
    ]


def test_every_documented_name_imports_and_keeps_its_signature(interfaces):
    old, new = (interface["names"] for interface in interfaces)
    assert old.keys() >= MODULES | {"distcache.tofino.driver.Driver", "distcache.lab.packets.run"}
    assert old["distcache"]["Client"]["__init__"]["parameters"]["timeout"] == {"default": "3.0"}
    assert lost(old, new) == []


def test_every_command_keeps_its_flags_and_their_defaults(interfaces):
    old, new = (interface["commands"] for interface in interfaces)
    assert old["lab"]["up"]["--store"]["choices"].keys() == {"redis", "memcached"}
    # Its default of 0 is applied inside the command, since a trace without a seed is read from its start.
    del old["load"]["--seed"]["default"]
    assert lost(old, new) == []


def test_every_script_is_still_installed(interfaces):
    old, new = (interface["scripts"] for interface in interfaces)
    assert len(old) == 4 and lost(old, new) == []


@pytest.mark.parametrize("module", PROGRAMS)
def test_a_module_still_runs_and_keeps_its_flags(first_release, module):
    def flags(installation):
        usage = installation.run("-m", module, "--help").stdout.partition("\n\n")[0]
        return {flag: bracket == "[" for bracket, flag in re.findall(r"(\[?)(--[\w-]+)", usage)}

    old, new = flags(first_release), flags(CURRENT)
    assert len(old) >= 5 and old.keys() - new.keys() == set()
    assert [flag for flag, optional in new.items() if not optional and old.get(flag, True)] == []


def test_no_other_module_is_documented_as_a_program(first_release):
    assert set(re.findall(r"-m (distcache[\w.]*)", docs_of(first_release))) == {PROGRAMS[0]}


def test_the_releases_example_of_the_software_switch_runs(first_release):
    page = (first_release.source / "docs/software-switch.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert "assert" in example
    CURRENT.run("-c", example, cwd=first_release.source)


def thrift_definitions(installation):
    """Return the fields of each struct, and of each method's arguments and result, by their numbers."""

    def plain(part):
        if isinstance(part, tuple):
            return list(map(plain, part))
        return part.__name__ if isinstance(part, type) else part

    def structs_in(namespace):
        return {
            name: {number: plain(field) for number, field in item.thrift_spec.items()}
            for name, item in vars(namespace).items()
            if hasattr(item, "thrift_spec")
        }

    with (installation.source / "core/distcache.thrift").open() as file:
        module = thriftpy2.load_fp(file, f"compared_{id(installation)}_thrift")
    services = {name: item for name, item in vars(module).items() if hasattr(item, "thrift_services")}
    return structs_in(module) | {name: structs_in(service) for name, service in services.items()}


def test_every_thrift_struct_field_and_method_keeps_its_name_number_and_type(first_release):
    old, new = thrift_definitions(first_release), thrift_definitions(CURRENT)
    assert old["Shim"]["inherit_args"][1][1:3] == ["parcel", "Parcel"]
    assert 4 in new["Parcel"] and 4 not in old["Parcel"]
    assert lost(old, new) == []
