import lzma
import struct
from pathlib import Path

import pytest

from distcache.clients import traces
from distcache.core.errors import ConfigError

NUMBERS = struct.pack(">3I", 7, 2**32 - 1, 7)
WEB07 = Path(__file__).parents[3] / "shared/traces/web07.trace.xz"


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.trace.xz", lzma.compress(NUMBERS)),
        ("a.trace", NUMBERS),
        ("a.txt", b"7\n4294967295\n\n7"),
        ("a.trace", b"7\n4294967295\n7\n"),
        ("a.txt.xz", lzma.compress(b"7\n4294967295\n7\n")),
        ("a.txt", "7 \r\n4294967295\r\n7\r\n".encode("utf-16")),
        ("a.txt", "7\r4294967295\r7".encode("utf-8-sig")),
        ("a.trace", "7\n4294967295\n7\n".encode("utf-16-le")),
        ("a.trace", "7\n4294967295\n7\n".encode("utf-16-be")),
    ],
    ids=range(9),
)
def test_every_form_gives_the_same_keys(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    assert traces.load(tmp_path / name) == [b"7", b"4294967295", b"7"]


@pytest.mark.parametrize("numbers", [[10], [10, 13, 32], [0x0A00, 0x4100], [2**32 - 1, 10]])
def test_numbers_that_hold_a_line_end_stay_numbers(tmp_path, numbers):
    (tmp_path / "a.trace").write_bytes(struct.pack(f">{len(numbers)}I", *numbers))
    assert traces.load(tmp_path / "a.trace") == [b"%d" % number for number in numbers]


def test_only_a_line_end_ends_a_key(tmp_path):
    (tmp_path / "a").write_text("a b\u2028c\x0cd\n", encoding="utf-8")
    assert traces.load(tmp_path / "a") == ["a b\u2028c\x0cd".encode()]


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.txt", b"\n \n", "has no keys"),
        ("a.txt", b"a\n" + b"k" * 1025, ":2: the key has 1025 bytes"),
        ("a.txt", b"caf\xe9", "not UTF-8"),
        ("a.trace", b"ab\ncaf\xe9\n", ":2: this is not UTF-8"),
        ("a.txt.xz", lzma.compress(b"ab\ncaf\xe9\n"), ":2: this is not UTF-8"),
        ("a.trace", "日本語\n中文字\n".encode("utf-16-le"), "save .* as UTF-8"),
        ("a.trace.xz", lzma.compress(NUMBERS)[:-9], "cut short"),
        ("a.trace.xz", lzma.compress(NUMBERS + b"\0"), "13 bytes"),
    ],
    ids=range(8),
)
def test_a_bad_trace_is_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ConfigError, match=message):
        traces.load(tmp_path / name)


@pytest.mark.skipif(not WEB07.exists(), reason="needs ../shared/traces")
def test_a_public_trace_has_its_published_size():
    keys = traces.load(WEB07)
    assert (len(keys), len(set(keys))) == (76_118, 20_484)
