"""Runs tshark with our dissector, and writes captures for it to read."""

import functools
import json
import os
import socket
import struct
import subprocess

from support.labs import distcache
from support.programs import require


@functools.cache
def script():
    return distcache("dissector").stdout.rstrip("\n")


def write_capture(path, frames, snap=65535):
    records = (struct.pack("<IIII", 0, 0, len(frame[:snap]), len(frame)) + frame[:snap] for frame in frames)
    path.write_bytes(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, snap, 1) + b"".join(records))
    return path


def ipv4_frame(protocol, payload):
    hosts = socket.inet_aton("192.0.2.10") + socket.inet_aton("192.0.2.1")
    ip = struct.pack("!BxH4xBB2x8s", 0x45, 20 + len(payload), 64, protocol, hosts)
    return bytes(12) + b"\x08\x00" + ip + payload


def udp_frame(datagram, port=7890):
    return ipv4_frame(17, struct.pack("!HHH2x", 40000, port, 8 + len(datagram)) + datagram)


def tshark(capture, *options):
    require("tshark")
    # A home of its own keeps the user's preferences and plugins out.
    home = {"HOME": str(capture.parent), "XDG_CONFIG_HOME": str(capture.parent)}
    command = ["tshark", "-n", "-r", capture, "-X", f"lua_script:{script()}", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ | home)
    assert done.returncode == 0 and "Lua" not in done.stderr, done.stderr
    return done.stdout


def dissect(capture, *options):
    """Return for each frame our fields without their prefix, `info`, and the expert `messages`."""
    summaries = tshark(capture, "-T", "fields", "-e", "_ws.col.Info", *options).splitlines()
    frames = json.loads(tshark(capture, "-T", "json", "--no-duplicate-keys", *options))
    results = []
    for summary, frame in zip(summaries, frames, strict=True):
        found = list(_leaves(frame["_source"]["layers"]))
        assert not [name for name, _ in found if name.startswith("_ws.lua.error")], found
        ours = {
            name.removeprefix("distcache."): text for name, text in found if name.startswith("distcache.")
        }
        messages = [text for name, text in found if name == "_ws.expert.message"]
        results.append({**ours, "info": summary, "messages": messages})
    return results


def _leaves(tree, name=""):
    if isinstance(tree, dict):
        for child, subtree in tree.items():
            yield from _leaves(subtree, child)
    elif isinstance(tree, list):
        for item in tree:
            yield from _leaves(item, name)
    else:
        yield name, tree


def raw(frame, field):
    return bytes.fromhex(frame.get(field, "").replace(":", ""))


def number(frame, field):
    return int(frame[field], 0)
