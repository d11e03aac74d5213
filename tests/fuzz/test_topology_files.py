"""Topology files that are nearly right: a ConfigError, or a topology that a controller can store and use."""

import json
import re
from collections import Counter
from pathlib import Path

import pytest

from distcache.control import growth, plan
from distcache.core import topology
from distcache.core.decoding import decode_text
from distcache.core.errors import ConfigError
from support import labs
from support.fuzzing import blaming, cases, mutate, mutate_text

pytestmark = pytest.mark.slow

SPELLED_OUT = """
version: 1
service: 198.18.0.1
cache_size: 16
cache_slots: 1024
hot_threshold: 2
partition: availability
allow_plaintext: false
spines:
  - &big {name: s1, chip: tofino2, capacity: 2.5, agent: "127.0.0.1:1"}
  - {<<: *big, name: s2, mac: "02:00:00:00:00:01", agent: "127.0.0.1:2"}
leaves:
  - name: rack
    uplinks:
      - {spine: s1, port: 1/0, spine_port: 2/0, speed: 100G, fec: rs}
      - {spine: s2, port: 132}
    servers:
      - {name: a, address: 192.0.2.1, port: 3/1, shim: "127.0.0.1:3"}
    clients: 2
"""
SEEDS = [SPELLED_OUT, SPELLED_OUT, labs.SMALL, json.dumps(topology.parse(labs.TINY).document(), indent=1)]
PLAIN_WORDS = r"""
0 1 -1 33 256 257 65536 1e308 1e-320 nan .inf 0x10 1_0 ² ٣ 0/0 99/7 ~ null yes [] {} [ ] { } , : - ? | >
*big &big *none << <<: !!int !x %YAML --- ... # ' " "\ud800" "\UFFFFFFFF" "\0" "" 0.0.0.0 198.18.0.1
"""
WORDS = [
    *PLAIN_WORDS.split(),
    *(
        "\t",
        "\n",
        "\x85",
        "\xa0",
        "\ufeff",
        "\x1b",
        "9" * 5000,
        "[" * 2000,
        "\n%YAML 1." + "1" * 5000 + "\n---\n",
    ),
]


def test_only_a_config_error_comes_out():
    seen = Counter()
    for rng in cases(1200):
        seed = rng.choice(SEEDS)
        data = mutate_text(rng, seed, WORDS).encode() if rng.randrange(5) else mutate(rng, seed.encode())
        previous = topology.parse(seed) if rng.randrange(8) == 0 else None
        with blaming(data):
            try:
                parsed = topology.parse(decode_text(data, Path("file")), "file", previous)
            except ConfigError as error:
                assert all(re.match(rb"file:\d+: ", line) for line in str(error).encode().split(b"\n"))
                seen["refused"] += 1
                continue
            assert topology.parse(json.dumps(parsed.document())) == parsed
            assert plan.plan(growth.initial_state("ours", parsed))
            seen["accepted"] += 1
    assert len(seen) == 2
