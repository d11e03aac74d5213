"""The software switch, which compiles a P4_16 program for TNA to C and runs it. It holds no DistCache logic.

`compiler/` translates the P4, `runtime/` is the C that moves packets, and `bfrt/` serves BF Runtime. The
modules here are the Python interface: start with `compile_program`, `Fabric` and `Switch`.
"""

from distcache.tofino.soft.chips import front_panel_port
from distcache.tofino.soft.fabric import Emitted, Fabric
from distcache.tofino.soft.ports import Impairment
from distcache.tofino.soft.program import Program, compile_program
from distcache.tofino.soft.queues import Shaper
from distcache.tofino.soft.switch import Switch
from distcache.tofino.soft.tunnels import Peer

__all__ = [
    "Emitted",
    "Fabric",
    "Impairment",
    "Peer",
    "Program",
    "Shaper",
    "Switch",
    "compile_program",
    "front_panel_port",
]
