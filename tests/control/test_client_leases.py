"""Leases of client leaves: how long they hold up a fence, and what the controller grants and refuses."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from distcache.control import growth, plan
from distcache.control.client_leases import ClientLeases
from distcache.control.leasing import Leasing
from distcache.control.plan import Planner
from distcache.core.errors import ConfigError
from distcache.core.protocol.leases import LEASE_SECONDS
from distcache.core.protocol.messages import LeaseRequest, RefusedError
from distcache.core.runtime import daemon
from support.clusters import layout, serving
from support.supervised import SupervisedCluster

PROXY = LeaseRequest("proxy", "test", 1, "240.0.0.1")
SETTLED = 10.0


def cut_off(cluster, spine, *leaves):
    cluster.down_links = {(leaf, spine) for leaf in leaves}


@pytest.fixture
def cluster():
    cluster = SupervisedCluster(links="tunnels")
    cluster.run(SETTLED)
    return cluster


def lose_spine(cluster):
    cluster.silent.add("spine1")
    cut_off(cluster, "spine1", "rack-a", "rack-b")


def test_a_dead_proxy_holds_a_fence_up_for_its_lease_and_no_longer(cluster):
    cluster.detector.leases.grant(PROXY, 1, cluster.now)
    lose_spine(cluster)
    assert cluster.run(LEASE_SECONDS - 0.2) == {"spine1": "leaving"}
    assert cluster.run(0.4) == {"spine1": "out"}


def test_a_proxy_that_renews_but_never_follows_holds_it_up_no_longer(cluster):
    lose_spine(cluster)
    for _ in range(10):
        cluster.detector.leases.grant(PROXY, cluster.state.epoch, cluster.now)
        phases = cluster.run(0.3)
    assert phases == {"spine1": "out"}


def test_a_proxy_that_follows_does_not_hold_it_up(cluster):
    cluster.detector.leases.grant(PROXY, 1, cluster.now)
    lose_spine(cluster)
    assert cluster.run(0.8) == {"spine1": "leaving"}
    assert cluster.detector.leases.note_progress(replace(PROXY, done=cluster.state.epoch))
    assert cluster.run(0.1) == {"spine1": "out"}


def test_a_dead_listed_leaf_without_a_lease_does_not_hold_it_up(cluster):
    cluster.silent.add("edge")
    lose_spine(cluster)
    assert cluster.run(0.8) == {"spine1": "out"}


def test_a_new_leader_waits_for_the_leases_of_the_last():
    cluster = SupervisedCluster(links="tunnels")
    lose_spine(cluster)
    assert cluster.run(LEASE_SECONDS - 0.2) == {"spine1": "leaving"}
    assert cluster.run(0.4) == {"spine1": "out"}


def test_a_client_leaf_that_has_lost_its_link_costs_no_spine(cluster):
    cut_off(cluster, "spine1", "edge")
    assert cluster.run(3) == {} and "the tunnel from edge to spine1 is down" in cluster.concerns()


def test_an_address_has_one_holder_until_its_lease_has_ended():
    leases, other = ClientLeases(0.0), replace(PROXY, holder="other")
    leases.grant(PROXY, 1, 0.0)
    with pytest.raises(RefusedError, match="another client leaf has the address"):
        leases.grant(other, 1, 1.0)
    leases.forget_ended(LEASE_SECONDS)
    assert leases.count == 0
    leases.grant(other, 1, LEASE_SECONDS)
    assert leases.count == 1


def renew(request, state=None, unconfirmed=0.0):
    async def ask():
        confirmed = daemon.now() - unconfirmed
        leadership = SimpleNamespace(confirmed_at=lambda: confirmed)
        advising = SimpleNamespace(replica_sets=[])
        leasing = Leasing(
            ClientLeases(0.0), lambda: Planner(state), leadership, advising, lambda: 0.0, lambda: None
        )
        return await leasing.renew(request)

    state = state or replace(serving(layout(links="tunnels")), epoch=2)
    return asyncio.run(ask())


def test_only_a_leaf_that_is_in_no_topology_gets_its_configuration():
    config = renew(PROXY).config
    assert (config.epoch, config.mac, len(config.tunnels)) == (2, "02:00:f0:00:00:01", 5)
    assert renew(replace(PROXY, address="")).config is None


@pytest.mark.parametrize(("unconfirmed", "seconds"), [(0.5, LEASE_SECONDS - 0.5), (60, 0)])
def test_a_lease_ends_before_the_wait_of_any_later_leader(unconfirmed, seconds):
    assert 0 <= renew(PROXY, unconfirmed=unconfirmed).seconds <= seconds


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"cluster": "another"}, "has joined another cluster"),
        ({"done": 3}, "epoch 2 is older"),
        ({"address": "198.18.0.2"}, "takes an address in 240.0.0.0/4"),
        ({"address": "nonsense"}, "takes an address in 240.0.0.0/4"),
    ],
)
def test_a_refusal_names_its_cause(change, reason):
    with pytest.raises(RefusedError, match=reason):
        renew(replace(PROXY, **change))


def test_a_cluster_with_cables_grants_no_lease_and_cannot_get_tunnels():
    state = serving(layout())
    with pytest.raises(RefusedError, match="this cluster has cables"):
        renew(PROXY, state)
    with pytest.raises(ConfigError, match="`links` cannot be changed"):
        growth.adopt(state, layout(links="tunnels"))


def test_a_controller_needs_every_nodes_endpoint():
    with pytest.raises(ConfigError, match=r"add `tunnel` for spine1, .* for rack-b$"):
        plan.check(layout(links="tunnels"))
