"""Loss and delay at a port, in virtual time."""

import pytest

from distcache.tofino.soft import Fabric, Impairment, Shaper
from distcache.tofino.soft.errors import BadArgumentError
from support.soft_p4 import CROSSOVER, words

pytestmark = [pytest.mark.switch]

MS = 1_000_000
ALL = 1_000_000


@pytest.fixture
def pair(compile_p4):
    """Two switches, joined by port 1 of each. A frame that enters one at port 0 leaves the other there."""
    with Fabric(virtual_time=True) as fabric:
        near, far = (fabric.add_switch(name, compile_p4(**CROSSOVER)) for name in ("near", "far"))
        fabric.link(near, 1, far, 1)
        for switch in (near, far):
            switch.enable_port(0)
            switch.enable_port(1)
        yield fabric, near, far


def arrivals(fabric):
    return [(int.from_bytes(one.frame[:4], "big"), one.time // MS) for one in fabric.collect()]


@pytest.mark.parametrize(("way", "survivor"), [("tx", "near"), ("rx", "far")])
def test_loss_is_one_way_and_leaves_the_link_up(pair, way, survivor):
    fabric, near, far = pair
    near.impair(1, Impairment(**{f"{way}_loss_ppm": ALL}))
    near.inject(0, words())
    far.inject(0, words())
    assert [one.switch for one in fabric.collect()] == [survivor]
    assert (near.port_up(1), far.port_up(1)) == (True, True)
    assert getattr(near.port_counters(1), f"{way}_dropped") == 1


def test_a_share_is_lost(pair):
    fabric, near, _ = pair
    near.impair(1, Impairment(tx_loss_ppm=ALL // 4))
    near.inject_many(0, [words()], times=10_000)
    assert len(fabric.collect()) == 10_000 - near.port_counters(1).tx_dropped == pytest.approx(7500, abs=200)


def test_delays_add_up_along_the_path_and_with_a_shaper(pair):
    fabric, near, far = pair
    near.impair(1, Impairment(tx_delay_us=10_000, rx_delay_us=500_000))
    far.impair(1, Impairment(rx_delay_us=3000))
    near.shape_port(1, Shaper(500))
    far.shape_port(0, Shaper(250))
    near.inject_many(0, [words(1), words(2), words(3)])
    fabric.advance(12 * MS)
    assert (fabric.collect(), fabric.next_event) == ([], 13 * MS)
    fabric.advance(100 * MS)
    assert (arrivals(fabric), fabric.next_event) == ([(1, 13), (2, 17), (3, 21)], None)


def test_a_shorter_delay_and_healing_keep_the_order(pair):
    fabric, near, _ = pair
    near.impair(1, Impairment(tx_delay_us=10_000_000))
    for number in (1, 2):
        near.inject(0, words(number))
        fabric.advance(5 * MS)
    near.impair(1, Impairment(tx_delay_us=8000))
    near.inject(0, words(3))
    fabric.advance(4 * MS)
    near.impair(1, Impairment())
    near.inject(0, words(4))
    assert arrivals(fabric) == [(1, 10), (2, 13), (3, 14), (4, 14)]


def test_a_delay_holds_a_bounded_number_of_bytes(pair):
    fabric, near, _ = pair
    near.impair(0, Impairment(rx_delay_us=1000))
    for _ in range(2):
        near.inject_many(0, [bytes(10_000)], times=4000)
        fabric.advance(MS)
        assert len(fabric.collect()) == pytest.approx((32 << 20) / 10_000, rel=0.02)
    counters = near.port_counters(0)
    assert counters.rx_frames + counters.rx_dropped == 8000


def test_a_frame_that_is_due_while_the_link_is_down_is_lost(pair):
    fabric, near, far = pair
    near.impair(1, Impairment(tx_delay_us=1000))
    near.inject(0, words())
    far.fail()
    fabric.advance(MS)
    assert (fabric.collect(), near.port_counters(1).tx_dropped) == ([], 1)


def test_a_restart_heals_and_loses_what_waited(pair):
    fabric, near, _ = pair
    near.impair(1, Impairment(tx_delay_us=1000, rx_loss_ppm=ALL))
    near.inject(0, words(1))
    near.restart()
    near.enable_port(0)
    near.enable_port(1)
    near.inject(0, words(2))
    assert (arrivals(fabric), fabric.next_event, near.impaired_ports()) == ([(2, 0)], None, [])


@pytest.mark.parametrize("bad", [{"rx_loss_ppm": ALL + 1}, {"tx_delay_us": 10_000_001}, {"rx_delay_us": -1}])
def test_a_value_out_of_range_changes_nothing(pair, bad):
    fabric, near, _ = pair
    with pytest.raises(BadArgumentError, match=f"{next(iter(bad))} goes from 0 to"):
        near.impair(1, Impairment(tx_loss_ppm=ALL, **bad))
    near.inject(0, words(1))
    assert arrivals(fabric) == [(1, 0)]
