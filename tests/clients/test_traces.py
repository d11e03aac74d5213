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
    ],
    ids=range(7),
)
def test_every_form_gives_the_same_keys(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    assert traces.load(tmp_path / name) == [b"7", b"4294967295", b"7"]


def test_only_a_line_end_ends_a_key(tmp_path):
    (tmp_path / "a").write_text("a b\u2028c\x0cd\n", encoding="utf-8")
    assert traces.load(tmp_path / "a") == ["a b\u2028c\x0cd".encode()]


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.txt", b"\n \n", "has no keys"),
        ("a.txt", b"a\n" + b"k" * 1025, ":2: the key has 1025 bytes"),
        ("a.txt", b"caf\xe9", "not UTF-8"),
        ("a.trace.xz", lzma.compress(NUMBERS)[:-9], "cut short"),
        ("a.trace.xz", lzma.compress(NUMBERS + b"\0"), "13 bytes"),
    ],
    ids=range(5),
)
def test_a_bad_trace_is_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ConfigError, match=message):
        traces.load(tmp_path / name)


@pytest.mark.skipif(not WEB07.exists(), reason="needs ../shared/traces")
def test_a_public_trace_has_its_published_size():
    keys = traces.load(WEB07)
    assert (len(keys), len(set(keys))) == (76_118, 20_484)
