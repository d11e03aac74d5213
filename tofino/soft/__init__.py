"""The software switch: compiles P4_16 for TNA to C, and runs it. It knows nothing of DistCache."""

from distcache.tofino.soft.chips import front_panel_port
from distcache.tofino.soft.fabric import Emitted, Fabric
from distcache.tofino.soft.program import Program, compile_program
from distcache.tofino.soft.switch import Shaper, Switch

__all__ = ["Emitted", "Fabric", "Program", "Shaper", "Switch", "compile_program", "front_panel_port"]
