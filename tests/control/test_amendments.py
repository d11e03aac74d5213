"""An amendment rebuilds exactly the configuration that it stands for, and fits no other."""

from dataclasses import replace

import pytest

from distcache.control import amending, buckets, growth
from distcache.control.state import Phase
from distcache.core.protocol.messages import AgentConfig, RefusedError
from distcache.core.runtime import thrift_codec
from support.clusters import configs, layout, serving

START = serving(layout(spines=[{}, {}, {"layer": 3}, {"layer": 3}], servers="abc"))


def following(state, spines=(), phase=None, term=1, **changes):
    changed = {name: replace(state.spines[name], phase=phase, term=term) for name in spines}
    return replace(state, epoch=state.epoch + 1, spines=state.spines | changed, **changes)


def amendment_for(old, new):
    return (amending.of_agent if isinstance(old, AgentConfig) else amending.of_shim)(old, new)


def sent(before, after):
    """Return the daemons whose configurations differ, and those of them that need a whole one."""
    concerned, whole, olds = set(), set(), configs(before)
    for name, new in configs(after).items():
        if name in olds and amending.differ(olds[name], new):
            concerned.add(name)
            if (amendment := amendment_for(olds[name], new)) is None:
                whole.add(name)
                continue
            received = thrift_codec.unpack(type(amendment), thrift_codec.pack(amendment))
            assert thrift_codec.pack(received.applied_to(olds[name])) == thrift_codec.pack(new)
    return concerned, whole


AGENTS, SHIMS = {switch.name for switch in START.topology.switches}, set("abc")


def test_a_spine_leaves_by_amendments_first_to_the_agents_and_then_to_the_shims():
    leaving = following(START, ["spine2"], Phase.LEAVING, down_links=[("rack-a", "spine2")])
    out = following(leaving, ["spine2"], Phase.OUT)
    back = following(out, ["spine2"], Phase.SERVING, term=4, down_links=[])
    assert sent(START, leaving) == (AGENTS, set())
    assert sent(leaving, out) == (SHIMS, set())
    assert sent(out, back) == (AGENTS | SHIMS, set())


def test_shims_hear_at_once_that_a_whole_layer_leaves():
    assert sent(START, following(START, ["spine3", "spine4"], Phase.LEAVING)) == (AGENTS | SHIMS, set())


def test_buckets_move_by_amendments_to_the_agents_and_concern_only_their_shims():
    moved = following(START, server_buckets=buckets.moved(START.server_buckets, {"b": [0, 1]}))
    assert sent(START, moved) == (AGENTS | {"a", "b"}, {"a", "b"})


def test_what_no_amendment_covers_is_sent_whole():
    assert sent(START, following(START, list(START.spines), Phase.LEAVING))[1] == AGENTS
    larger = following(
        growth.adopt(START, layout(spines=[{}, {}, {"layer": 3}, {"layer": 3}], servers="abcd"))
    )
    assert sent(START, larger)[1] == AGENTS


@pytest.mark.parametrize("name", ["edge", "a"])
def test_an_amendment_is_refused_unless_the_daemon_has_its_base(name):
    old, new = (configs(state)[name] for state in (START, following(START, ["spine1"], Phase.OUT)))
    amendment = amendment_for(old, new)
    for other in (None, new, replace(old, epoch=7), replace(old, epoch=0), replace(old, cluster="other")):
        with pytest.raises(RefusedError, match="lacks the configuration of epoch 1"):
            amendment.applied_to(other)
    for at in (-1, 4096):
        wrong = {"spine_buckets": {at: 1}} if name == "edge" else {"removed_caches": [at]}
        with pytest.raises(RefusedError, match="that the configuration lacks"):
            replace(amendment, **wrong).applied_to(old)
