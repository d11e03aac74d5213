"""The cache, and the other ways to build the C. Each run is a fresh process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from distcache.core.errors import SetupError
from distcache.tofino.soft import compile_program
from support import tunnels
from support.programs import address_sanitizer
from support.soft_p4 import write_program

pytestmark = [pytest.mark.switch, pytest.mark.process]

COMPILE = """
import sys
from distcache.tofino.soft import compile_program
print(compile_program(sys.argv[1]).library, "lark" in sys.modules)
"""

ECHO = """
import socket, sys
from distcache.tofino.soft import Fabric, Shaper, compile_program
with Fabric() as fabric, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as host:
    host.bind(("127.0.0.1", 0))
    host.settimeout(20)
    fabric.start()
    switch = fabric.add_switch("s", compile_program(sys.argv[1]))
    switch.enable_port(0)
    switch.shape_port(0, Shaper(10_000))
    address = switch.attach_udp(0, ("127.0.0.1", 0), "192.0.2.1", ("192.0.2.2", 7), host.getsockname())
    for number in range(50):
        host.sendto(bytes([number]), address)
    print(b"".join(host.recv(10) for _ in range(50)) == bytes(range(50)))
"""

TUNNEL = """
import sys
from distcache.tofino.soft import Fabric, compile_program
from support.tunnels import FarEnd, add_switch
with Fabric() as fabric, FarEnd(add_switch(fabric, compile_program(sys.argv[1])).tunnels.address) as caller:
    caller.call()
    print(caller.echoes(bytes(9000)))
"""

RANDOM_FRAMES = """
import random, sys
from distcache.tofino.driver import Entry, Prefix
from distcache.tofino.soft import Fabric, Shaper, compile_program
draw, left = random.Random(5), 0
with Fabric(virtual_time=True) as fabric:
    switch = fabric.add_switch("s", compile_program(sys.argv[1]), pipes=2)
    for life in range(3):
        switch.restart()
        switch.listen_digests()
        ports = list(switch.chip.front_panel_ports(2).values())
        for port in ports:
            switch.enable_port(port)
            if port % 2:
                switch.shape_queue(port, 0, Shaper(1000, "kbps"))
        for length in range(33):
            key = {"hdr.h.a": Prefix(draw.getrandbits(32), length)}
            switch.table("pipe.In.t").add(Entry(key, {}, "NoAction"))
        switch.meter("pipe.In.m").write(2, {"$METER_SPEC_CIR_PPS": 1})
        switch.lpf("pipe.In.f").write(2, {"$LPF_SPEC_DECAY_TIME_CONSTANT_NS": 1e6})
        for _ in range(3000):
            size = draw.choice([draw.randrange(40), draw.randrange(10_220, 10_250)])
            head = bytes(draw.choice([0, 0, 0, 1, 2, 3, 68, 255, draw.randrange(256)]) for _ in range(40))
            switch.inject(draw.choice(ports), head.ljust(size)[:size])
            fabric.advance(draw.randrange(100_000))
            left += len(fabric.collect())
        switch.wait_digests()
print(left > 1000)
"""


def start(script, program, cache, **environment):
    environment = {**os.environ, "XDG_CACHE_HOME": str(cache), **environment}
    command = [sys.executable, "-c", script, str(program)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def output(process):
    text, _ = process.communicate(timeout=280)
    assert process.returncode == 0
    return text.split()


def test_processes_that_build_at_once_share_one_result_and_a_hit_needs_no_parser(tmp_path):
    program, cache = write_program(tmp_path), tmp_path / "cache"
    results = [output(each) for each in [start(COMPILE, program, cache) for _ in range(3)]]
    (library,) = {path for path, _ in results}
    assert sorted(parsed for _, parsed in results) == ["False", "False", "True"]
    assert list((cache / "distcache/soft").iterdir()) == [Path(library).parent]


def test_the_cache_follows_includes_defines_and_the_chip_but_not_comments(compile_p4, tmp_path):
    path = write_program(tmp_path, top='#include "value.p4"', apply="hdr.h.c = VALUE;")
    (tmp_path / "value.p4").write_text("#ifndef VALUE\n#define VALUE 1\n#endif")
    first = compile_program(path)
    libraries = {first.library, compile_program(path, {"VALUE": 2}).library}
    libraries.add(compile_program(path, chip="tofino2").library)
    (tmp_path / "value.p4").write_text("// Still one.\n#define VALUE 1")
    assert compile_program(path) == first
    (tmp_path / "value.p4").write_text("#define VALUE 3")
    assert len(libraries | {compile_program(path).library}) == 4


def test_a_missing_compiler_or_an_unusable_cache_is_explained(compile_p4, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("CC", str(tmp_path / "absent-cc"))
    with pytest.raises(SetupError, match="absent-cc: No such file"):
        compile_p4()
    assert list((tmp_path / "cache/distcache/soft").iterdir()) == []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "test.p4"))
    with pytest.raises(SetupError, match="Set XDG_CACHE_HOME"):
        compile_p4()


def test_ziglang_builds_where_there_is_no_cc(tmp_path):
    process = start(ECHO, write_program(tmp_path), tmp_path, PATH=str(tmp_path), CC="")
    assert output(process) == ["True"]


def test_the_plain_posix_runtime(tmp_path):
    program = write_program(tmp_path, **tunnels.ECHO)
    environment = {"CFLAGS": "-DPLAIN_POSIX -O0", "PYTHONPATH": str(Path(__file__).parents[2])}
    assert output(start(ECHO + TUNNEL, program, tmp_path, **environment)) == ["True", "True"]


@pytest.mark.requires("libasan")
def test_random_frames_and_indices_pass_the_sanitizers(tmp_path):
    program = write_program(
        tmp_path,
        top="header tag_h { bit<3> x; bit<125> y; } struct d_t { bit<125> y; }",
        headers="tag_h tag;",
        states="""
            state first {
                pkt.extract(hdr.h);
                transition select(hdr.h.a[1:0]) { 1: tag; 2: first; _: accept; }
            }
            state tag { pkt.extract(hdr.tag); pkt.advance(16); transition accept; }
        """,
        locals="""
            Register<bit<16>, bit<32>>(3) r; Counter<bit<32>, bit<32>>(3, CounterType_t.BYTES) n;
            Meter<bit<32>>(3, MeterType_t.PACKETS) m; Lpf<bit<32>, bit<32>>(3) f;
            table t { key = { hdr.h.a: lpm; } actions = { NoAction; } }
        """,
        route="tm.ucast_egress_port = hdr.h.c[8:0]; tm.qid = hdr.h.c[20:16];",
        apply="""
            bit<32> index = hdr.h.b >> hdr.h.a[15:8];
            r.write(index, prsr.parser_err + 1); n.count(index); t.apply();
            hdr.h.a = f.execute(hdr.h.a, index) + (bit<32>) m.execute(index);
            hdr.tag.setValid(); hdr.tag.y = hdr.tag.y << hdr.h.b;
        """,
        deparser_locals="Digest<d_t>() d;",
        deparse="d.pack({hdr.tag.y});",
    )
    environment = {
        "CC": "gcc",
        "CFLAGS": "-O1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all",
        "LD_PRELOAD": address_sanitizer(),
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    assert output(start(RANDOM_FRAMES, program, tmp_path, **environment)) == ["True"]
