import pytest

from distcache.clients.workloads import values
from distcache.core.protocol import wire
from distcache.core.protocol.slots import SLOT_BYTES


@pytest.mark.parametrize("size", [values.HEADER_BYTES, 9, SLOT_BYTES, 10_000, wire.MAX_VALUE])
@pytest.mark.parametrize("version", [0, 1, 2**32 - 1])
def test_a_value_has_its_size_and_identifies_its_key_and_version(size, version):
    value = values.make(b"k", version, size)
    assert (len(value), values.version_of(b"k", value)) == (size, version)
    assert values.version_of(b"other", value) is None


def test_a_damaged_value_is_no_version():
    old, new = (values.make(b"k", version, 3 * SLOT_BYTES) for version in (1, 2))
    first, second, third = (new[start : start + SLOT_BYTES] for start in range(0, len(new), SLOT_BYTES))
    flipped = [new[:at] + bytes([new[at] ^ 1]) + new[at + 1 :] for at in range(len(new))]
    truncated = [new[:length] for length in range(len(new))]
    for damaged in (first + third + second, first + old[SLOT_BYTES:], new + b"\0", *flipped, *truncated):
        assert values.version_of(b"k", damaged) is None


def test_without_a_size_values_have_every_length_up_to_one_slot():
    made = [values.make(b"k", version) for version in range(3000)]
    assert set(map(len, made)) == set(range(values.HEADER_BYTES, SLOT_BYTES + 1))
    assert [values.version_of(b"k", value) for value in made] == list(range(3000))


def test_values_too_short_for_a_header_still_depend_on_key_and_version():
    made = {values.make(b"k%d" % key, version, 4) for key in range(10) for version in range(10)}
    assert len(made) == 100 and set(map(len, made)) == {4}


def test_a_value_is_described_by_its_version_if_it_has_one():
    described = [values.describe(b"k", value) for value in (values.make(b"k", 7), b"junk", None)]
    assert described == ["version 7", "b'junk'", "nothing"]
