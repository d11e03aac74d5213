"""Tests what a deployment decides, on made-up surveys of machines."""

import base64
import copy
import json
from dataclasses import replace

import pytest

from distcache.control import growth
from distcache.control import plan as configurations
from distcache.control.recovery import EPOCH_MARGIN
from distcache.control.state import Phase
from distcache.core.errors import ConfigError
from distcache.core.protocol.keys import digest_of, server_bucket
from distcache.core.runtime import thrift_codec
from distcache.core.topology import Leaving
from distcache.deploy import (
    arrangement,
    controllers,
    layout,
    plan,
    record,
    replacements,
    running,
    transition,
    units,
)
from distcache.deploy.replacements import StoreSample
from distcache.deploy.running import Survey
from distcache.deploy.transition import Options

FACTS = units.MachineFacts(
    "/usr/bin/python3", "3.10.4", "x86_64", "2.28", "systemd", {"etcd": "etcd"}, "", {}, "", [], []
)


def host(name, **more):
    return {
        "name": name,
        "ssh": f"{name}.invalid",
        "interface": "data",
        "leaf_interface": f"to-{name}",
        **more,
    }


def leaf(name, ssh="switches.invalid", spines=("spine1", "spine2"), **hosts):
    cables = [{"spine": s, "leaf_interface": f"{name}-{s}", "spine_interface": f"{s}-{name}"} for s in spines]
    return {"name": name, "ssh": ssh, "uplinks": cables, **hosts}


FIRST = {
    "version": 1,
    "deploy": {"backend": "software"},
    "spines": [{"name": name, "ssh": "switches.invalid"} for name in ("spine1", "spine2")],
    "leaves": [
        leaf("rack1", servers=[host("db1"), host("db2")], clients=[host("app")]),
        leaf("rack2", "rack2.invalid", servers=[host("db3"), host("db4", store="redis://:secret@127.0.0.1")]),
    ],
    "controllers": [{"ssh": "app.invalid"}],
}
THREE = [{"ssh": f"{name}.invalid"} for name in ("app", "db1", "db2")]


class Deployed:
    """A healthy cluster of a file, and a copy of that file to edit."""

    def __init__(self, folder, document=FIRST):
        self.path, self.file = folder / "fabric.yaml", copy.deepcopy(document)
        self.layout = self.written()
        state = growth.initial_state("ours", self.layout.public())
        spines = {name: replace(spine, phase=Phase.SERVING) for name, spine in state.spines.items()}
        self.state = replace(state, epoch=7, spines=spines)
        self.record = transition.Transition(running.RunningCluster({}), self.layout, self.layout).record(
            self.layout
        )
        self.surveys = {name: self._survey(machine) for name, machine in self.layout.machines.items()}
        self.down = set()

    def _survey(self, machine):
        names = [service.name for service in machine.services]
        configs = {order.name: order.config for order in configurations.plan(self.state)}
        states = {}
        for service in machine.services:
            if service.role == "controller":
                states[service.name] = json.dumps({"version": 1, **self.state.encode()})
            elif service.role in ("agent", "shim"):
                packed = base64.b64encode(thrift_codec.pack(config := configs[service.subject])).decode()
                states[service.name] = json.dumps({type(config).__name__: packed})
        data = dict.fromkeys(names, True)
        return Survey(
            machine.name, self.record.text(), installed=names, running=names, data=data, states=states
        )

    def written(self):
        self.path.write_text(json.dumps(self.file))
        return arrangement.resolve(self.path)

    def servers(self, rack):
        return self.file["leaves"][rack]["servers"]

    def edit(self, machine, **fields):
        self.surveys[machine] = replace(self.surveys.get(machine, Survey(machine)), **fields)

    def forget_the_record(self):
        """Make it a cluster of the first release."""
        for machine in self.surveys:
            self.edit(machine, record="")

    def decide(self, skip=(), give_up=()):
        written = self.written()
        everywhere = {name: Survey(name) for name in written.machines} | self.surveys
        surveys = {name: survey for name, survey in everywhere.items() if name not in self.down}
        cluster = running.interpret(written, None, surveys)
        wanted = arrangement.resolve(self.path, cluster.topology, cluster.bfrt_ports, pinned=True)
        return transition.decide(
            cluster, wanted, Options(skip, give_up), {"db4": "redis://:secret@127.0.0.1"}
        )

    def plan(self, **options):
        return plan.describe(self.decide(**options), [], [])

    def judge(self, new, old=None, give_up=()):
        (server,) = replacements.candidates(way := self.decide(give_up=give_up))
        return replacements.judge(way, server, new, old)

    def sample_of(self, server):
        keys = (b"key%d" % number for number in range(200))
        own = [
            key.hex() for key in keys if self.state.server_buckets[server_bucket(digest_of(key))] == server
        ]
        return StoreSample(True, own, identity=server)


@pytest.fixture
def cluster(tmp_path):
    return Deployed(tmp_path)


def commands(found):
    return {s.name: units.command(found, s, FACTS, layout.SOFTWARE) for s in found.services}


@pytest.mark.parametrize("has_record", [True, False])
def test_an_unchanged_file_has_nothing_to_do(cluster, has_record):
    if not has_record:
        cluster.forget_the_record()
    assert cluster.plan().lines() == ["Nothing to do: the cluster is as the file says."]
    assert not cluster.decide().changes_controllers


@pytest.mark.parametrize("has_record", [True, False])
def test_new_nodes_at_the_front_change_no_address_port_or_command(cluster, has_record):
    if not has_record:
        cluster.forget_the_record()
        cluster.edit("switches.invalid", bfrt_ports=cluster.layout.bfrt_ports)
    cluster.servers(0).insert(0, host("db0"))
    cluster.file["leaves"].insert(0, leaf("rack0", servers=[host("db5")]))
    wanted, found = cluster.decide().wanted, cluster.plan()
    assert set(layout.nodes_of(wanted.topology)) > set(layout.nodes_of(cluster.layout.topology))
    assert set(wanted.topology.cables) > set(cluster.layout.topology.cables)
    assert commands(wanted).items() > commands(cluster.layout).items()
    assert len({(s.machine, s.address) for s in wanted.services if s.address}) == sum(
        bool(s.address) for s in wanted.services
    )
    assert {node.name for node in found.added} == {"rack0", "db0", "db5"} and found.settings == []
    assert sum(move.share for move in found.moves) == pytest.approx(1 / 3, abs=0.01)


def test_a_value_stays_when_the_file_no_longer_names_it(tmp_path):
    named = copy.deepcopy(FIRST)
    given = {"mac": "02:00:00:00:00:09", "address": "198.18.9.9", "port": "9/0", "shim": "db1.invalid:9000"}
    named["leaves"][0]["servers"][0] |= given
    cluster = Deployed(tmp_path, named)
    cluster.file = copy.deepcopy(FIRST)
    assert cluster.decide().wanted == cluster.layout


def test_more_threads_change_the_commands_of_the_shims_alone(cluster):
    before = commands(cluster.layout)
    cluster.file = {**copy.deepcopy(FIRST), "shim_threads": 2}
    assert commands(cluster.decide().wanted) == {
        name: [*words, "--threads", "2"] if name.startswith("shim-") else words
        for name, words in before.items()
    }


def test_every_command_sees_the_values_in_the_folder_of_secrets(cluster):
    cluster.servers(0).insert(0, host("db0"))
    cluster.file["leaves"].insert(0, leaf("rack0", servers=[host("db5")]))
    way = cluster.decide()
    assert arrangement.load(cluster.path) != way.wanted
    record.save(way.wanted.secrets, way.record(way.wanted))
    assert arrangement.load(cluster.path) == way.wanted
    assert "secret" not in (way.wanted.secrets / record.FILE_NAME).read_text()


@pytest.mark.parametrize(("text", "message"), [("{", "is damaged"), ('{"version": 2}', "upgrade DistCache")])
def test_a_record_that_cannot_be_read_is_named(cluster, text, message):
    cluster.edit("db1.invalid", record=text)
    with pytest.raises(ConfigError, match=f"db1.invalid:/etc/distcache/deployed.json: .*{message}"):
        cluster.decide()


def test_a_records_serial_rises_only_with_a_change(cluster):
    first = record.successor(None, cluster.record, 100.5)
    assert record.successor(first, cluster.record, 200) == first
    later = record.successor(first, replace(first, changing_controllers=True), 50)
    assert record.newest([first, None, later]) == later == record.Record.parse(later.text(), "record")


def test_a_rack_is_removed_by_way_of_a_topology_in_which_it_leaves(cluster):
    del cluster.file["leaves"][1]
    way, found = cluster.decide(), cluster.plan()
    assert {s.name: s.leaving for s in way.interim.topology.servers if s.leaving} == dict.fromkeys(
        ["db3", "db4"], Leaving.MIGRATE
    )
    assert commands(way.interim) == commands(cluster.layout)
    assert way.interim.store_url("db4") == "redis://:secret@127.0.0.1"
    assert found.losses == [] and {"agent-rack2", "shim-db4"} < set(found.stopped)
    assert "Move:     25.0% of the keys, from db3 to" in "\n".join(found.lines())
    assert ("db3", "db3.invalid") in way.record(way.wanted).former_nodes


def test_a_dead_server_is_removed_only_if_it_is_given_up(cluster):
    del cluster.servers(0)[1]
    cluster.down = {"db2.invalid"}
    with pytest.raises(ConfigError, match=r"--give-up db2 removes it, and 25\.0% of the keys"):
        cluster.decide()
    found = cluster.plan(give_up=["db2"])
    assert [(loss.server, loss.share) for loss in found.losses] == [("db2", 0.25)]
    assert "db2.invalid" not in cluster.decide(give_up=["db2"]).interim.machines
    assert any("db2.invalid is not reached" in note for note in found.notes)


def test_giving_up_a_server_that_stays_loses_nothing(cluster):
    found = cluster.plan(give_up=["db2"])
    assert found.is_empty and found.notes == ["db2 keeps its keys, so --give-up has no effect on it."]


def test_a_dead_rack_is_given_up_with_its_leaf(cluster):
    del cluster.file["leaves"][1]
    cluster.down = {"rack2.invalid", "db3.invalid", "db4.invalid"}
    way = cluster.decide(give_up=["db3", "db4"])
    assert way.skipped_nodes == {"rack2", "db3", "db4"} and way.holding_up == []


def test_a_server_that_the_file_gives_up_is_a_loss_too(cluster):
    cluster.servers(0)[1]["leaving"] = "give-up"
    assert [loss.server for loss in cluster.plan().losses] == ["db2"]


def test_a_third_layer_needs_the_cluster_to_stop(cluster):
    cluster.file["spines"][1]["layer"] = 3
    for rack in cluster.file["leaves"]:
        rack["chip"] = "tofino2"
    with pytest.raises(ConfigError, match="number of layers cannot change"):
        cluster.decide()


def test_a_cluster_with_cables_cannot_get_tunnels(cluster):
    servers = [{"name": f"db{number}", "ssh": f"db{number}.invalid"} for number in range(1, 5)]
    cluster.file["links"] = "tunnels"
    cluster.file["leaves"] = [
        {"name": "rack1", "ssh": "switches.invalid", "servers": servers},
        {"name": "edge", "clients": [{"name": "app", "ssh": "app.invalid"}]},
    ]
    with pytest.raises(ConfigError, match="`links` cannot be changed"):
        cluster.decide()


def test_a_spine_is_drained_unless_it_is_the_last(cluster):
    del cluster.file["spines"][0]
    for rack in cluster.file["leaves"]:
        del rack["uplinks"][0]
    assert cluster.decide().spines_to_drain == ["spine1"]
    assert cluster.decide().wanted.switch("spine2") == cluster.layout.switch("spine2")
    cluster.file = json.loads(json.dumps(cluster.file).replace('"spine2"', '"other"'))
    with pytest.raises(ConfigError, match="no spine but spine1, spine2 is in service"):
        cluster.decide()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.file.update(hash_tags=True), "hash_tags"),
        (lambda c: c.servers(0).append(host("new", address="198.18.0.2")), "db1 has the address 198.18.0.2"),
        (
            lambda c: c.servers(0).append(host("new", port=c.layout.topology.servers[0].port)),
            "db1 is on port",
        ),
        (
            lambda c: c.servers(0)[0].update(name="new", port=c.layout.topology.servers[0].port),
            "db1 must go on running",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(cluster, change, message):
    change(cluster)
    with pytest.raises(ConfigError, match=message):
        cluster.decide()


def test_names_by_position_must_not_shift_to_other_machines(tmp_path):
    unnamed = copy.deepcopy(FIRST)
    for server in unnamed["leaves"][0]["servers"]:
        del server["name"]
    cluster = Deployed(tmp_path, unnamed)
    del cluster.servers(0)[0]
    with pytest.raises(ConfigError, match=r"rack1-s1 would pass from db1\.invalid to db2\.invalid"):
        cluster.decide()
    cluster.servers(0)[0]["name"] = "rack1-s2"
    assert [node.name for node in cluster.plan().removed] == ["rack1-s1"]


def test_a_cluster_without_a_record_loses_no_server_before_it_has_one(cluster):
    cluster.forget_the_record()
    del cluster.servers(0)[1]
    with pytest.raises(ConfigError, match="First deploy the file that the cluster runs"):
        cluster.decide()


def test_another_name_for_the_same_machine_replaces_nothing(cluster):
    cluster.servers(0)[0]["ssh"] = "root@alias.invalid"
    cluster.surveys["alias.invalid"] = cluster.surveys["db1.invalid"]
    way = cluster.decide()
    assert way.relocated == replacements.candidates(way) == [] and cluster.plan().stopped == []


def test_a_skipped_machine_holds_up_only_the_keys_that_need_it(cluster):
    cluster.down = {"rack2.invalid"}
    cluster.file["cache_size"] = 10
    assert cluster.decide(skip=["rack2"]).skipped_nodes == {"rack2", "db3", "db4"}
    assert cluster.plan(skip=["rack2.invalid"]).settings == ["cache_size from 256 to 10"]
    cluster.servers(0).append(host("new"))
    assert cluster.decide(skip=["rack2"]).holding_up == ["db3", "db4"]
    del cluster.servers(0)[1:]
    with pytest.raises(ConfigError, match="no server can be removed while db3, db4 is skipped"):
        cluster.decide(skip=["rack2"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": ["db9"]}, "--skip 'db9': there is no such node or machine"),
        ({"give_up": ["app"]}, "--give-up 'app': there is no such server"),
        ({"skip": ["app"]}, "without controller1 no controller can lead"),
        ({"skip": ["new"]}, "new is new or replaced"),
    ],
)
def test_an_option_that_makes_no_sense_is_refused(cluster, options, message):
    cluster.servers(0).append(host("new"))
    with pytest.raises(ConfigError, match=message):
        cluster.decide(**options)


def test_a_replacement_goes_ahead_only_with_the_servers_own_data(cluster):
    cluster.servers(0)[1].update(ssh="spare.invalid", store="redis://:hidden@127.0.0.1")
    cluster.down = {"db2.invalid"}
    own = cluster.sample_of("db2")
    assert cluster.judge(own) == replacements.Replacement("db2", 0.25)
    for sample, message in (
        (StoreSample(False), r"is empty, so 25\.0% of the keys would be lost.*--give-up db2"),
        (cluster.sample_of("db1"), "holds keys that are not this server's"),
        (replace(own, is_replica=True), "promote it first"),
    ):
        with pytest.raises(ConfigError, match=message) as caught:
            cluster.judge(sample)
        assert "hidden" not in str(caught.value)
    assert "25.0%" in cluster.judge(StoreSample(False), give_up=["db2"]).loss


def test_a_live_server_moves_without_a_question_only_if_it_keeps_its_store(cluster):
    cluster.servers(1)[1]["ssh"] = "spare.invalid"
    live = cluster.sample_of("db4")
    assert cluster.judge(live, live).loss == ""
    assert "still takes writes" in cluster.judge(replace(live, identity="a copy"), live).loss


def test_a_reinstalled_machine_counts_as_an_empty_store(cluster):
    cluster.surveys["db2.invalid"] = Survey("db2.invalid")
    server = cluster.layout.topology.servers[1]
    with pytest.raises(ConfigError, match="store-db2 is empty"):
        cluster.judge(replacements.sample_of_folder(server, cluster.surveys["db2.invalid"]))


def test_data_from_an_earlier_time_never_returns_unasked(cluster):
    earlier = replace(cluster.record, former_nodes=[("db2", "spare.invalid")], serial=1)
    left = {"store-db2": True, "shim-db2": True}
    cluster.edit("spare.invalid", record=earlier.text(), data=left)
    cluster.edit("new.invalid", data={"store-new": True})
    cluster.servers(0)[1]["ssh"] = "spare.invalid"
    cluster.servers(0).append(host("new"))
    assert "which it once left there" in cluster.judge(StoreSample(True)).loss
    emptied = cluster.judge(StoreSample(True), give_up=["db2"])
    stale = replacements.stale_data(cluster.decide(), [emptied])
    assert stale == {"spare.invalid": ["store-db2", "shim-db2"], "new.invalid": ["store-new"]}


def test_the_controllers_start_anew_if_they_change_or_one_has_lost_its_etcd(tmp_path):
    cluster = Deployed(tmp_path, {**FIRST, "controllers": THREE})
    assert not cluster.decide().changes_controllers
    cluster.file["controllers"] = THREE[:1]
    assert cluster.decide().changes_controllers and "controller-controller1" in cluster.plan().restarted
    cluster.file["controllers"] = THREE
    cluster.edit("app.invalid", data={})
    assert cluster.decide().changes_controllers
    with pytest.raises(ConfigError, match="controller2 cannot be skipped"):
        cluster.edit("db2.invalid", data={"etcd-controller3": True})
        cluster.decide(skip=["db1"])


def test_new_controllers_get_the_newest_state_and_none_that_the_daemons_have_passed(cluster):
    def with_epochs(*epochs):
        texts = (
            json.dumps({"version": 1, **replace(cluster.state, epoch=epoch).encode()}) for epoch in epochs
        )
        cluster.edit("app.invalid", states={f"controller-{n}": text for n, text in enumerate(texts)})
        return controllers.state_to_keep(cluster.surveys)

    assert with_epochs(3, 8, 7) == replace(cluster.state, epoch=8 + EPOCH_MARGIN)
    assert with_epochs(3, 6) is None


@pytest.mark.parametrize("has_record", [True, False])
def test_without_any_controller_the_switches_say_where_the_keys_lie(cluster, has_record):
    if not has_record:
        cluster.forget_the_record()
    cluster.edit("app.invalid", states={})
    cluster.file["controllers"] = [{"ssh": "spare.invalid"}]
    way = cluster.decide()
    assert way.changes_controllers and way.running.state.server_buckets == cluster.state.server_buckets


TESTBED = {
    **FIRST,
    "spines": [{"name": "upper", "ssh": "upper.invalid"}],
    "leaves": [leaf("lower", spines=["upper"], servers=[host("db")], clients=[host("app")])],
    "testbed": {"virtual": {"spines": 2, "racks": 2}},
}


def test_virtual_switches_have_agents_of_their_own_and_share_all_that_is_real(tmp_path):
    cluster = Deployed(tmp_path, TESTBED)
    machines = cluster.layout.machines
    assert {name: " ".join(s.name for s in machine.services) for name, machine in machines.items()} == {
        "upper.invalid": "switch-upper relay-upper agent-spine1 agent-spine2",
        "switches.invalid": "switch-lower relay-lower agent-edge agent-rack1 agent-rack2",
        "db.invalid": "link-db store-db shim-db store-db-2 shim-db-2",
        "app.invalid": "link-app controller-controller1",
    }
    for machine in machines.values():
        ports = [at.port for service in machine.services for at in (service.address, service.metrics) if at]
        assert len(set(ports)) == len(ports)
    assert cluster.plan().is_empty
    assert cluster.decide(skip=["upper"]).skipped_nodes == {"spine1", "spine2"}


@pytest.mark.parametrize(
    ("before", "after"),
    [({}, TESTBED["testbed"]), (TESTBED["testbed"], {})],
    ids=["added", "removed"],
)
def test_a_change_of_the_virtual_switches_is_refused(tmp_path, before, after):
    cluster = Deployed(tmp_path, {**TESTBED, "testbed": before})
    cluster.file["testbed"] = after
    with pytest.raises(ConfigError, match=r"`testbed\.virtual` cannot be changed"):
        cluster.plan()
