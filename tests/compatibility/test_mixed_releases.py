"""Clients, proxies, dashboards and upgrade steps of one release work with a cluster of the other."""

import asyncio
import json
import re
from collections import Counter
from contextlib import ExitStack
from typing import NamedTuple

import pytest
from prometheus_client.parser import text_string_to_metric_families

from distcache import UnavailableError
from distcache.core.protocol.services import LAB_SWITCHES
from distcache.core.protocol.wire import Op
from distcache.core.runtime import rpc
from distcache.core.runtime.tcp import Tcp
from distcache.deploy.node.steps import RollingSteps
from support import histories, labs, lossy, prometheus, proxies, release, stores
from support.programs import ROOT
from support.release import CURRENT, lost

pytestmark = [pytest.mark.release, pytest.mark.lab]

FOLDERS = {"agent": "agents", "shim": "servers", "controller": "control", "proxy": "clients"}


class Observation(NamedTuple):
    """What one release's lab did, and what that release's commands and daemons reported of it."""

    history: histories.History
    reports: dict
    metrics: dict


def observe(installation, first_release, folder):
    """Load a lab of `installation` from both releases' clients and proxies at once, on the same keys."""
    with release.running(installation, folder) as lab, ExitStack() as stack:
        loads, endpoints = [], [node["metrics"] for node in lab.status["nodes"] if node["metrics"]]
        for name, each in (("old", first_release), ("new", CURRENT)):
            metrics = stack.enter_context(stores.free_address())
            proxy = [*each.command, "proxy", "--service", lab.service, "--metrics", str(metrics), "--listen"]
            address, _ = stack.enter_context(stores.started(lambda at, proxy=proxy: [*proxy, str(at)]))
            loads.append([each.python, histories.PROGRAM, "client", lab.service, f"{name}-client"])
            loads.append([each.python, histories.PROGRAM, "redis", str(address), f"{name}-proxy"])
            endpoints += [metrics] * (each == installation)
        with histories.recording(*loads) as history:
            # A controller names hot keys only while they are being read.
            labs.eventually(lambda: "distcache_controller_hot_key_reads" in scrape(endpoints), 120)
            metrics = scrape(endpoints)
        commands = (("lab", "status"), ("switch", "status"), ("explain", "load:short1"), ("top", "--once"))
        reports = {" ".join(words): json.loads(lab.run(*words, "--json").stdout) for words in commands}
    return Observation(history, reports, metrics)


def scrape(endpoints):
    """Return the type and the labels of each of our metrics, by its name."""
    return {
        family.name: {"type": family.type, "labels": dict.fromkeys(family.samples[0].labels)}
        for endpoint in endpoints
        for family in text_string_to_metric_families(prometheus.fetch(endpoint, "/metrics")[1])
        if family.name.startswith("distcache_")
    }


@pytest.fixture(scope="module")
def old(first_release, tmp_path_factory):
    return observe(first_release, first_release, tmp_path_factory.mktemp("old"))


@pytest.fixture(scope="module")
def new(first_release, tmp_path_factory):
    return observe(CURRENT, first_release, tmp_path_factory.mktemp("new"))


@pytest.mark.parametrize("cluster", ["old", "new"])
def test_both_releases_clients_and_proxies_share_keys_linearizably(cluster, request):
    history = request.getfixturevalue(cluster).history
    assert history.violations() == {} and history.failed == []
    old_client, _, new_client, _ = history.hits
    assert old_client > 0 and new_client > 0 and len(history.requests) >= 2400


def test_the_check_finds_a_stale_read_a_lost_write_and_a_doubled_increment():
    def violations(*requests):
        timed = (histories.Request(*request, n, n + 0.5, "ok") for n, request in enumerate(requests))
        return list(histories.History(list(timed)).violations())

    counted = ("incr", "counter", 1)
    assert violations(counted, ("set", "k", "a"), ("get", "k", "a")) == []
    assert violations(counted, ("set", "k", "a"), ("set", "k", "b"), ("get", "k", "a")) == ["k"]
    assert violations(counted, ("set", "k", "a"), ("get", "k", None)) == ["k"]
    assert violations(counted, ("get", "counter", 2)) == ["counter"]


def key_paths(value, path=""):
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in key_paths(item, f"{path}/{key}")} | {path}
    items = value if isinstance(value, list) else ()
    return {found for item in items for found in key_paths(item, path)} | {path}


def test_reports_keep_their_json_keys(old, new):
    # Whether a key is hot at that moment is chance.
    expected = {path for path in key_paths(old.reports) if not path.startswith("/top --once/hot")}
    assert {"/lab status/nodes/pid", "/switch status/handovers", "/switch status/spines/phase"} <= expected
    assert expected - key_paths(new.reports) == set()


def test_daemons_keep_their_metrics(first_release, old, new):
    page = (first_release.source / "docs/monitoring.md").read_text()
    documented = {f"distcache_{name}" for name in re.findall(rf"`((?:{'|'.join(FOLDERS)})_\w+)", page)}
    assert len(documented) > 25 and len(old.metrics) > 20

    def is_counted_in_the_source(name):
        _, role, counter = name.split("_", 2)
        sources = [path for folder in (FOLDERS[role], "core") for path in (ROOT / folder).rglob("*.py")]
        return any(re.search(rf'"{counter}["_]', path.read_text()) for path in sources)

    # A counter is absent while it is zero, and no load makes every one of them count.
    absent = (documented | old.metrics.keys()) - new.metrics.keys()
    assert [name for name in absent if not is_counted_in_the_source(name)] == []
    assert lost({name: facts for name, facts in old.metrics.items() if name not in absent}, new.metrics) == []
    assert [name for name in absent if old.metrics.get(name, {}).get("type") == "gauge"] == []


def test_a_restart_heeds_a_leader_of_the_release_whose_concerns_name_no_node(first_release, tmp_path):
    with release.running(first_release, tmp_path) as lab:
        folder, controllers = tmp_path / ".distcache/lab", [lab.node("controller")["address"]]
        steps = RollingSteps(Tcp(), controllers, 60, folder / "run/topology.json")
        impatient = RollingSteps(Tcp(), controllers, 0, steps.topology_file)
        asyncio.run(steps.after("spine1"))

        # Every daemon stays healthy, so only the leader knows of this fault.
        port = json.loads((folder / "lab.json").read_text())["ports"]["bench/switches"]
        asyncio.run(rpc.stub(Tcp(), LAB_SWITCHES, f"127.0.0.1:{port}").set_cable("rack1", "spine1", False))
        labs.eventually(lambda: "has no link" in str(lab.call("controller", "status").concerns))
        with pytest.raises(UnavailableError, match="from rack1 to spine1 has no link"):
            asyncio.run(impatient.after("spine1"))
        asyncio.run(steps.after("controller"))


@pytest.mark.parametrize("flags", [(), ("--reorder-writes",)])
def test_pipelines_of_writes_work_with_shims_that_know_no_batch(first_release, tmp_path, flags):
    commands = [("INCR", f"counter:{n // 3 % 7}") for n in range(210)]
    with (
        release.running(first_release, tmp_path) as lab,
        lossy.path_to(lab.service) as path,
        proxies.proxy(path.service, "--timeout", "30", *flags) as address,
        proxies.Raw(address) as ask,
    ):
        counts = Counter()
        for _ in range(3):
            for (_, key), reply in zip(commands, ask.pipeline(commands), strict=True):
                counts[key] += 1
                assert reply == b":%d\r\n" % counts[key]
        assert path.ops[Op.PROBE] > 0 == path.ops[Op.BATCH]
        assert proxies.counters(address)["shared_writes"] >= 400


def test_looking_inside_a_lab_of_the_release_asks_for_an_upgrade(first_release, tmp_path):
    with release.running(first_release, tmp_path, labs.TINY):
        for command in (("switch", "dump", "rack"), ("trace", "get", "key"), ("capture", "rack-c1")):
            assert "of an earlier release" in labs.distcache(*command, cwd=tmp_path, status=1).stderr
