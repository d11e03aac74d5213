"""The programs that are built for three layers, as the software switch runs them."""

import pytest

from distcache import p4_16
from distcache.core.programs import CLIENT_LEAVES
from distcache.tofino.sde.sizes import THREE_LAYERS, Sizes
from distcache.tofino.sde.summary import p4_hash
from distcache.verify.simulation.shapes import SLOTS
from support.packets import in_process

pytestmark = [pytest.mark.switch, pytest.mark.process]

# These are the simulation's builds, which saves compiling others.
DEFINES = Sizes(SLOTS, 128, layers=3).defines()


@pytest.mark.parametrize(
    ("program", "groups"),
    [
        ("client_leaf", ("layers", "loads", "hints")),
        ("leaf", ("layers.reads_take_the_least_loaded_of_three",)),
    ],
)
def test_the_packet_suite_passes_with_three_layers_and_with_two(program, groups):
    with in_process(p4_16.source(program), DEFINES) as bench:
        outcomes = bench.run(*groups)
    assert [str(outcome) for outcome in outcomes.values() if outcome.status != "passed"] == []
    assert "layers.reads_take_the_least_loaded_of_three" in outcomes


@pytest.mark.parametrize("program", p4_16.PROGRAMS)
def test_only_a_leaf_with_clients_needs_another_build(program):
    hashes = {p4_hash(p4_16.source(program), "tofino2", sizes) for sizes in (Sizes(), THREE_LAYERS)}
    assert len(hashes) == (2 if program in CLIENT_LEAVES else 1)
