"""Tests the layouts, commands, certificates and wheels that a deployment prepares, without any machine."""

import dataclasses
import json
import re
import zipfile
from datetime import timedelta
from pathlib import Path

import jsonschema
import pytest
import redis
import yaml
from packaging.requirements import Requirement

from distcache.core import topology
from distcache.core.errors import ConfigError, SetupError
from distcache.core.runtime import tls
from distcache.deploy import arrangement, certificates, layout, operations, prepare, units, wheels
from distcache.lab import store_programs
from support import labs, stores

EXAMPLES = Path(__file__).parents[2] / "examples"
FABRIC = (EXAMPLES / "fabric.yaml").read_text()
FACTS = units.MachineFacts(
    "/usr/bin/python3", "3.10.4", "x86_64", "2.28", "systemd", {}, "/opt/sde", {}, "", [], []
)


def loaded(folder, text=FABRIC):
    (folder / "t.yaml").write_text(text)
    return arrangement.load(folder / "t.yaml")


@pytest.mark.parametrize("name", ["lab", "testbed", "fabric", "software"])
def test_an_example_passes_the_parser_and_the_published_schema(name):
    schema = json.loads((EXAMPLES / "topology.schema.json").read_text())
    text = (EXAMPLES / f"{name}.yaml").read_text()
    for form in (text, text.replace("  # hardware", "  hardware").replace("  #   ", "    ")):
        assert topology.parse(form).servers
        jsonschema.validate(yaml.safe_load(form), schema)
    with pytest.raises(jsonschema.ValidationError, match="nmae"):
        jsonschema.validate(yaml.safe_load(text.replace("name:", "nmae:")), schema)


@pytest.mark.process
def test_the_published_schema_and_the_lab_example_are_current():
    assert labs.distcache("schema").stdout == (EXAMPLES / "topology.schema.json").read_text()
    assert topology.load(EXAMPLES / "lab.yaml") == topology.load(labs.DEFAULT)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cache_size: 4096", "deploy: {bakend: model}", "deploy.bakend: unknown key; did you mean backend?"),
        ("{ssh: admin@192.0.2.21}", "{ssh: c, lisen: c:1}", "did you mean listen?"),
        ("cache_size: 4096", "testbed: {hardware: {spine_bft: x}}", "did you mean spine_bfrt?"),
        ("  - {ssh: admin@192.0.2.21}\n", "", "list one, three or five"),
        ("    ssh: admin@192.0.2.4\n", "", "rack2 has no machine"),
        ("admin@192.0.2.12", "admin@192.0.2.11", "give each host its own machine"),
        ("admin@192.0.2.2,", "admin@192.0.2.1,", "only software switches can share a machine"),
        ("admin@192.0.2.5", "'-oProxyCommand=x'", "write HOST, USER@HOST"),
        ("interface: eth1, port: 1/1", "interface: 'a;b', port: 1/1", "write an interface's name"),
        ("cache_size: 4096", "value_bytes: 256", "value_bytes: 256 needs `chip: tofino2` on every switch"),
        ("cache_size: 4096", "value_bytes: 200", "it should be 128 or 256"),
        ("cache_size: 4096", "deploy: {backend: software}", "name its interface here"),
        ("redis://127.0.0.1:6379", "'redis://:pass word@h'", "store: write a URL"),
    ],
)
def test_a_validation_error_about_machines_says_what_is_wrong(old, new, message):
    with pytest.raises(ConfigError, match=r"topology:\d+: ") as caught:
        topology.parse(FABRIC.replace(old, new))
    assert message in str(caught.value)


def test_a_stores_password_is_in_no_command_and_no_public_file(tmp_path):
    found = loaded(tmp_path, FABRIC.replace("redis://", "redis://user:p%40ss@"))
    shim = found.service("shim", "db4")
    assert "p%40ss" not in str(
        [units.command(found, shim, FACTS, layout.SOFTWARE), found.public().document()]
    )
    assert operations._passwords(found) == ["p%40ss", "p@ss"] and found.service("store", "db4") is None


@pytest.mark.store
def test_a_store_runs_with_the_topologys_settings_and_no_other_service_hears_of_them(tmp_path):
    def command(found):
        return units.command(found, found.service("store", "db1"), FACTS, layout.SOFTWARE)

    def config(found):
        def on(address):
            return [store_programs.redis_program(), *command(found)[1:], "--port", str(address.port)]

        with stores.started(on) as (address, _), redis.Redis(*address) as store:
            names = ("appendonly", "appendfsync", "maxmemory", "maxmemory-policy")
            return [store.config_get(name)[name] for name in names]

    bare = re.sub("(durability|maxmemory): .*", "", FABRIC)
    plain = loaded(tmp_path, bare)
    tuned = loaded(tmp_path, bare + "durability: everysec\nmaxmemory: 2g\nmaxmemory_policy: volatile-ttl\n")
    assert config(plain) == ["yes", "always", "0", "noeviction"]
    assert config(tuned) == ["yes", "everysec", "2000000000", "volatile-ttl"]
    assert tuned.public().document() == plain.public().document()


def test_servers_on_different_machines_may_name_the_same_local_store():
    shared = FABRIC.replace("name: db3,", "name: db3, store: 'redis://127.0.0.1:6379',")
    assert topology.parse(shared).servers[2].store == "redis://127.0.0.1:6379"
    with pytest.raises(ConfigError, match="is already the store of db3"):
        topology.parse(shared.replace("127.0.0.1", "192.0.2.50"))


def test_a_chip_is_not_restarted_for_a_release_with_the_same_p4(tmp_path):
    found = loaded(tmp_path)
    switch = found.service("switch", "spine1")
    old, new = (units.command(found, switch, FACTS, layout.SOFTWARE / name) for name in "ab")
    assert old == new and old[-1] == "local"
    assert (
        units.command(loaded(tmp_path, FABRIC + "cache_slots: 8192\n"), switch, FACTS, layout.SOFTWARE) != old
    )


def test_a_deployment_builds_the_value_width_of_its_topology(tmp_path):
    document = topology.parse(FABRIC).document()
    for switch in document["spines"] + document["leaves"]:
        switch["chip"] = "tofino2"
    builds = {}
    for width in (128, 256):
        found = loaded(tmp_path, json.dumps({**document, "value_bytes": width}))
        builds[width] = units.build_of(found, found.switch("spine1"), FACTS)
        assert f"--target tofino2 --cache-slots 32768 --value-bytes {width} " in " ".join(
            builds[width].command
        )
    assert builds[128].folder != builds[256].folder


def test_machines_with_other_certificates_are_refused(tmp_path):
    found = loaded(tmp_path)
    facts = dict.fromkeys(found.machines, FACTS) | {
        "192.0.2.11": dataclasses.replace(FACTS, authority="other")
    }
    with pytest.raises(ConfigError, match="other certificates"):
        prepare.plans(found, facts, found.secrets)
    assert not found.secrets.exists()


def test_a_certificate_stays_until_its_names_change_or_its_end_nears(tmp_path, monkeypatch):
    def provide(*hosts):
        folder = certificates.Authority(tmp_path / "secrets").provide("shim", list(hosts))
        tls.load(folder)
        return (folder / tls.CERTIFICATE).read_bytes()

    first = provide("db", "192.0.2.1")
    assert provide("db", "192.0.2.1") == first != (second := provide("db", "192.0.2.2"))
    monkeypatch.setattr(certificates, "RENEWAL", certificates.LIFETIME + timedelta(1))
    assert provide("db", "192.0.2.2") != second
    assert {path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")} == {0}


def test_wheels_are_chosen_for_the_machines_python_and_not_for_ours(tmp_path):
    for name, about in {
        "a-1-py3-none-any": "Requires-Dist: old; python_version < '3.11'\nRequires-Dist: b\nRequires-Dist: c",
        "a-2-py3-none-any": "Requires-Python: >=3.11",
        "old-1-py3-none-any": "Requires-Dist: never; extra == 'test'",
        "b-1-cp310-cp310-manylinux2014_x86_64": "",
        "b-2-cp310-cp310-manylinux_2_28_x86_64": "",
        "b-3-cp310-cp310-manylinux_2_34_x86_64": "",
        "b-4-cp311-cp311-manylinux2014_x86_64": "",
        "c-1-py3-none-any": "Requires-Dist: b<2",
    }.items():
        with zipfile.ZipFile(tmp_path / f"{name}.whl", "w") as wheel:
            wheel.writestr("x.dist-info/METADATA", about)

    def chosen(name, architecture="x86_64"):
        target = wheels.TargetPython("3.10.4", architecture, "2.28")
        return [
            "-".join(path.name.split("-")[:2])
            for path in wheels.gather([Requirement(name)], target, tmp_path)
        ]

    assert chosen("a") == ["a-1", "b-1", "c-1", "old-1"] and chosen("b") == ["b-2"]
    with pytest.raises(SetupError, match=r"no wheel of b for Python 3\.10\.4 on aarch64"):
        chosen("b", "aarch64")


@pytest.mark.process
def test_a_file_without_machines_is_refused_by_every_command():
    for command in ("deploy", "undeploy", "inventory", "status", "logs"):
        assert "names no machines" in labs.distcache(command, labs.DEFAULT, status=1).stderr
