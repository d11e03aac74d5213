"""Values of up to 256 bytes on Tofino 2 and of 1,008 on a cache node, as the software switch runs them."""

import re

import pytest

from distcache import p4_16
from distcache.agents import values
from distcache.core.errors import ConfigError
from distcache.core.protocol.wire import Op
from distcache.tofino.sde.sizes import Sizes
from distcache.verify.packets.frames import Datagram
from distcache.verify.packets.wiring import CACHES
from support.packets import in_process

pytestmark = [pytest.mark.switch, pytest.mark.process]

# The first release's agent takes each table of this name for four bytes of width.
RELEASED_REGISTER = re.compile(r"pipe\.Ingress\.values\.block\d+\.word\d\.cells")


def built(program, chip, width):
    return in_process(p4_16.source(program), {"CACHE_SLOTS": 64, "VALUE_BLOCKS": width // 16}, chip)


@pytest.mark.parametrize(
    ("chip", "width", "released_width"),
    [("tofino2", 128, 128), ("tofino2", 144, 0), ("tofino2", 256, 0), ("tofino", 144, 144)],
)
def test_an_agent_finds_the_width_and_an_old_one_never_too_much(chip, width, released_width):
    with built("spine", chip, width) as bench:
        assert values.width(bench.driver) == width
        assert 4 * len(list(filter(RELEASED_REGISTER.fullmatch, bench.driver.tables()))) == released_width


@pytest.mark.parametrize(
    ("program", "chip", "width"),
    [*((program, "tofino2", 256) for program in CACHES), ("spine", "tofino", 1008)],
)
def test_the_packet_suite_passes_at_every_length(program, chip, width):
    with built(program, chip, width) as bench:
        assert values.width(bench.driver) == width
        outcomes = bench.run("reads", "coherence", "replacement", "pipes")
    assert [str(outcome) for outcome in outcomes.values() if outcome.status != "passed"] == []
    datagrams = [Datagram.parse(frame) for frame in bench.received if frame[36:38] != b"\0\x09"]
    assert {each.value_length for each in datagrams if each.op == Op.REPLY} >= set(range(width + 1))


@pytest.mark.parametrize("chip", ["tofino", "tofino2"])
def test_no_chip_is_built_with_a_cache_nodes_width(chip):
    with pytest.raises(ConfigError, match="only the software switch"):
        Sizes(64, 1008).check_fit(chip)
