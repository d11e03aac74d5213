"""The generated C and the runtime, under AddressSanitizer and UndefinedBehaviorSanitizer."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from distcache import p4_16
from support.programs import address_sanitizer, require

pytestmark = [pytest.mark.switch, pytest.mark.slow]

HERE = Path(__file__).parent


def sanitized(*arguments, child="sanitized.py"):
    require("libasan")
    settings = {
        "CC": "env -u LD_PRELOAD gcc",
        "CFLAGS": "-O0 -g1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all",
        "LD_PRELOAD": address_sanitizer(),
        # Python itself frees little at its end.
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": str(HERE.parent),
    }
    command = [sys.executable, HERE / child, *arguments]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)


def test_mutated_frames_cause_no_report():
    result = sanitized()
    assert result.returncode == 0, result.stderr
    seen = json.loads(result.stdout)
    assert seen["answers"].keys() == {"SERVER", "SPINE", "LEAF"}
    assert seen["forwarded"].keys() == set(p4_16.PROGRAMS)
    assert seen["datagrams"]


def test_mutated_tunnel_datagrams_cause_no_report(tmp_path):
    result = sanitized(tmp_path, child="sanitized_tunnels.py")
    assert result.returncode == 0, result.stderr
    for drops in json.loads(result.stdout).values():
        assert all(drops[why] for why in ("unauthenticated", "replayed", "malformed", "no_session"))


def test_mutated_requests_and_replies_cause_no_report_in_the_shims_fast_path():
    result = sanitized(child="sanitized_shim.py")
    assert result.returncode == 0, result.stderr
    assert all(json.loads(result.stdout)[what] for what in ("answered", "handed over", "lost"))


def test_the_proxys_read_threads_agree_with_python_on_mutated_commands_and_replies():
    result = sanitized(child="sanitized_read_threads.py")
    assert result.returncode == 0, result.stderr
    seen = json.loads(result.stdout)
    assert all(seen[what] for what in ("served", "shared_reads", "resends", "unsent", "commands")), seen


def test_a_parser_that_reads_past_the_frame_is_caught():
    result = sanitized("planted")
    assert result.returncode != 0
    assert "AddressSanitizer: heap-buffer-overflow" in result.stderr
    assert " in ingress " in result.stderr
