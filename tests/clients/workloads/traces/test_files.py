"""Detecting a trace's format, compression and encoding, and passing over it once."""

import bz2
import gzip
import lzma
import os
import random
import struct
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import pytest

from distcache.clients.workloads import traces
from distcache.clients.workloads.traces import Request, reader, streams
from distcache.core.errors import ConfigError, SetupError
from support.traces import FILES, RUN, WITH_WRITES, as_run, read

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

NUMBERS = struct.pack(">3I", 7, 2**32 - 1, 7)
WEB07 = Path(__file__).parents[5] / "shared/traces/web07.trace.xz"
PACKERS = {
    None: bytes,
    "gzip": gzip.compress,
    "xz": lzma.compress,
    "bzip2": bz2.compress,
    "zstd": zstd.compress,
}


def keys(*arguments, **options):
    return [request.key for request in read(*arguments, **options)[0]]


@pytest.mark.parametrize("compression", PACKERS)
@pytest.mark.parametrize("format_", FILES)
def test_every_format_is_detected_and_read_however_it_is_packed(tmp_path, format_, compression):
    data, pack = FILES[format_], PACKERS[compression]
    expected = [(key, writes and format_ in WITH_WRITES) for key, writes in RUN]
    # Two frames, as a parallel packer writes.
    packed = pack(data[:1000]) + pack(data[1000:])
    for given in (format_,) if format_ == "uint64" else (format_, None):
        requests, summary = read(tmp_path, packed, "a.trace", given)
        assert (summary.format, summary.compression, summary.complete) == (format_, compression, True)
        assert as_run(requests) == expected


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
    assert keys(tmp_path, data, name) == [b"7", b"4294967295", b"7"]


@pytest.mark.parametrize("numbers", [[10], [10, 13, 32], [0x0A00, 0x4100], [2**32 - 1, 10]])
def test_numbers_that_hold_a_line_end_stay_numbers(tmp_path, numbers):
    data = struct.pack(f">{len(numbers)}I", *numbers)
    assert keys(tmp_path, data, "a.trace") == [b"%d" % number for number in numbers]


@pytest.mark.parametrize(
    "key_of",
    [lambda key: random.Random(key).getrandbits(64), int, lambda key: (key % 3 + 900) << 32 | key],
    ids=["hashes", "small", "composite"],
)
@pytest.mark.parametrize("order", "<>")
def test_wide_keys_are_not_split_in_two(tmp_path, key_of, order):
    data = lzma.compress(b"".join(struct.pack(f"{order}Q", key_of(key)) for key, _ in RUN))
    with pytest.raises(ConfigError, match="pass --trace-format uint64"):
        read(tmp_path, data, "a.trace.xz")
    assert len(set(keys(tmp_path, data, "a.trace.xz", "uint64"))) == 50


@pytest.mark.parametrize("numbers", [[*range(50)] * 10, range(10_000), [5] * 600])
def test_a_loop_a_scan_and_a_single_key_stay_narrow(tmp_path, numbers):
    data = struct.pack(f">{len(numbers)}I", *numbers)
    assert keys(tmp_path, data, "a.trace") == [b"%d" % number for number in numbers]


def test_oracle_general_has_sizes_and_needs_no_name(tmp_path):
    records = [(9, 2**64 - 1, 300, 3), (9, 4, 0, 2**63 - 1), (10, 2**64 - 1, 300, -1)]
    requests, summary = read(tmp_path, b"".join(struct.pack("<IQIq", *record) for record in records))
    wide = Request(b"18446744073709551615", value_bytes=300)
    assert (requests, summary.mean_value_bytes) == ([wide, Request(b"4"), wide], 300)


def test_only_a_line_end_ends_a_key(tmp_path):
    assert keys(tmp_path, "ab\u2028c\x0cd\n") == ["ab\u2028c\x0cd".encode()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_chunk_may_end_inside_a_character_or_a_line_end(tmp_path, encoding):
    names = [f"\N{GRINNING FACE}{n}" for n in range(70_000)]
    data = "".join(f"{name}\r\n" for name in names).encode(encoding)
    assert keys(tmp_path, data) == [name.encode() for name in names]
    with pytest.raises(ConfigError, match=":70001: this is not UTF-8"):
        read(tmp_path, data + bytes(2))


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
        ("a.gz", gzip.compress(FILES["lines"])[:-20], "cut short"),
        ("a.gz", gzip.compress(FILES["lines"])[:30] + bytes(300), "damaged"),
        ("a.bz2", bz2.compress(FILES["lines"])[:-20], "cut short"),
        ("a.zst", zstd.compress(FILES["lines"])[:-20], "cut short"),
        ("a.zst", zstd.compress(b"")[:4] + b"\xff" * 50, "damaged"),
        ("a.gz", gzip.compress(gzip.compress(b"a")), "packed twice"),
        ("a.tar.xz", lzma.compress(bytes(257) + b"ustar\0" + bytes(249)), "tar archive; unpack it"),
        ("a.xlsx", b"PK\3\4" + bytes(40), "export it as CSV"),
        ("a.bin", NUMBERS, "pass --trace-format with uint32"),
        (
            "a.oracleGeneral",
            FILES["oracleGeneral"][:-1],
            "11999 bytes, and a request of oracleGeneral has 24",
        ),
        ("a.jsonl", b'{"time": 1, "key": "a"}\n{"time": 2, "key": "a"}\n', "holds JSON"),
        ("a.txt", b"", "has no keys"),
        ("a.trace", b"key\n" * 99 + b"a\0b\n", ":100: this is not UTF-8"),
    ],
    ids=range(21),
)
def test_a_bad_trace_is_named(tmp_path, name, data, message):
    with pytest.raises(ConfigError, match=message):
        read(tmp_path, data, name)


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "MAX_LINE", 1 << 20)
    with pytest.raises(ConfigError, match=":2: is longer than 1 MiB"):
        read(tmp_path, b"a\n" + b"k" * (2 << 20))


def test_without_zstd_the_error_says_what_to_install(tmp_path, monkeypatch):
    data = zstd.compress(b"a\n")
    monkeypatch.setitem(sys.modules, zstd.__name__, None)
    with pytest.raises(SetupError, match=r"pip install '\.\[eval\]'"):
        read(tmp_path, data)


@pytest.mark.process
def test_a_pipe_is_read_only_as_far_as_it_is_needed(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    endless = threading.Thread(target=subprocess.run, args=(["sh", "-c", 'yes k > "$0"', pipe],))
    endless.start()
    requests, summary = traces.first_requests(traces.Source(pipe), 1000)
    endless.join()
    assert requests == [Request(b"k")] * 1000
    assert not summary.complete and "Requests: the first 1,000," in str(summary)


@pytest.mark.slow
@pytest.mark.parametrize("format_", ["twitter", "oracleGeneral"])
def test_memory_does_not_grow_with_the_length(tmp_path, monkeypatch, format_):
    monkeypatch.setattr(streams, "CHUNK_BYTES", 24_000)
    monkeypatch.setattr(reader, "_BATCH", 1000)

    def peak(laps):
        (path := tmp_path / "a.gz").write_bytes(gzip.compress(FILES[format_]) * laps)
        tracemalloc.start()
        try:
            with traces.opened(traces.Source(path)) as trace:
                assert sum(counts.total() for counts in trace.batch_counts()) == 500 * laps
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Buffers take a while to fill. Keeping as little as a pointer for each request would take 8 bytes.
    assert peak(120) - peak(40) < 4 * 500 * 80


@pytest.mark.skipif(not WEB07.exists(), reason="needs ../shared/traces")
def test_a_public_trace_has_its_published_size():
    requests, _ = traces.first_requests(traces.Source(WEB07))
    assert (len(requests), len(set(requests))) == (76_118, 20_484)
