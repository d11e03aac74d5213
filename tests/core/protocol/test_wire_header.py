"""wire.h repeats numbers of the Python that defines the wire format, and must agree with it."""

import re
from pathlib import Path

from distcache.core.protocol import keys, wire

HEADER = Path(wire.__file__).with_name("wire.h").read_text()
NUMBERS = {name: int(number, 0) for name, number in re.findall(r"\b([A-Z_]+) = (\w+)", HEADER)}


def test_each_constant_has_its_value_in_python():
    known = vars(keys) | vars(wire) | {"WIRE_VERSION": wire.VERSION}
    for kind in (wire.Op, wire.Status, wire.Copy):
        known |= {f"{kind.__name__.upper()}_{member.name}": member for member in kind}
    constants = {name: number for name, number in NUMBERS.items() if not name.startswith("AT_")}
    assert len(constants) > 10 and constants == {name: known[name] for name in constants}
    assert f'#define RESERVED_PREFIX "{wire.RESERVED_PREFIX.decode()}"' in HEADER


def test_each_field_is_where_python_puts_it():
    datagram = wire.encode(wire.Packet(2, 3, 4, 5, 6, b"D" * 16, b"F" * 20, b"k" * 7, b"v" * 8))
    starts = [at for name, at in NUMBERS.items() if name.startswith("AT_")]
    fields = [
        datagram[start:end] for start, end in zip(starts, [*starts[1:], wire.HEADER_BYTES], strict=True)
    ]
    assert [name[3:] for name in NUMBERS if name.startswith("AT_")] == (
        [
            "VERSION",
            "OP",
            "STATUS",
            "COPY",
            "KEY_LENGTH",
            "VALUE_LENGTH",
            "CLIENT",
            "SEQUENCE",
            "DIGEST",
            "FABRIC",
        ]
    )
    assert [int.from_bytes(field, "big") for field in fields[:8]] == [wire.VERSION, 2, 3, 4, 7, 8, 5, 6]
    assert fields[8:] == [b"D" * 16, b"F" * 20]
