"""Runs the packet suite's command line against a software switch on veth pairs.

Start it in a network namespace of its own:

    unshare --net python tests/support/packets_on_veths.py p4_16/leaf.p4 tofino [OPTIONS OF THE SUITE]
"""

import subprocess
import sys

from distcache.tofino.soft import Fabric, compile_program
from distcache.tofino.soft.bfrt import BfRuntimeServer
from distcache.verify.packets.__main__ import main

# On Tofino 2 the four near ports are not in the pipe where a coherence walk starts.
PORTS = {"tofino": (0, 1, 2, 3, 128, 256, 384), "tofino2": (8, 136, 144, 152, 160, 392)}


def make_veths(ports):
    if subprocess.check_output(["ip", "link", "show", "up"]):
        sys.exit("this is not a fresh network namespace; start it with `unshare --net`")
    commands = ["link set lo up"]
    for port in ports:
        commands.append(f"link add switch{port} type veth peer name host{port}")
        commands += [f"link set {end}{port} up" for end in ("switch", "host")]
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def run_suite(source, chip, *options):
    ports = PORTS[chip]
    make_veths(ports)
    with Fabric() as fabric:
        switch = fabric.add_switch("s", compile_program(source, chip=chip))
        for port in ports:
            switch.attach_veth(port, f"switch{port}")
        fabric.start()
        with BfRuntimeServer(switch) as server:
            cables = [f"--port={port}=host{port}" for port in ports]
            status = main(["--backend=software", f"--switch={server.address}", *cables, *options])
    assert "PROMISC" not in subprocess.check_output(["ip", "link"], text=True)
    return status


if __name__ == "__main__":
    sys.exit(run_suite(*sys.argv[1:]))
