"""Runs a testbed on software switches behind gRPC and veth pairs. Start it in a new network namespace."""

import asyncio
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from distcache.agents import cache
from distcache.clients.workloads import loads
from distcache.experiments.evaluation.cluster import running
from distcache.experiments.evaluation.placement import CacheLoader
from distcache.experiments.evaluation.setting import Setting
from distcache.tofino import software_fabric
from distcache.tofino.soft import Fabric
from distcache.tofino.soft.bfrt import BfRuntimeServer
from distcache.tofino.soft.bfrt.local import LocalDriver

TOPOLOGY = """
version: 1
spines: 1
leaves: [{servers: [{port: 0}], clients: [{port: 1}], uplinks: [{spine: spine1, port: 2, spine_port: 2}]}]
testbed:
  hardware:
    spine_bfrt: 127.0.0.1:50001
    leaf_bfrt: 127.0.0.1:50002
    server_interface: host0
    client_interface: host1
"""


async def offer(path):
    load, rng = loads.zipf(1.2, 1000), np.random.default_rng(0)
    async with running(
        Setting(racks=4, rack_servers=4, cache_size=10, server_rate=50), load, path
    ) as cluster:
        await CacheLoader(cluster).prepare()
        run = await cluster.offer(cluster.arrivals(4, 600, rng), load.draw(600, rng), rng.random(600) < 0.02)
        return run.served(cluster.timeout).mean(), run.hit_ratio()


def main(folder):
    (path := folder / "testbed.yaml").write_text(TOPOLOGY)
    script = ["link set lo up"]
    for n in range(2):
        script += [
            f"link add host{n} type veth peer name port{n}",
            f"link set host{n} up",
            f"link set port{n} up",
        ]
    subprocess.run(["ip", "-batch", "-"], input="\n".join(script), text=True, check=True)
    with Fabric() as switches:
        spine, leaf = (
            switches.add_switch(p, software_fabric.compiled(p, 32768, "tofino")) for p in ("spine", "leaf")
        )
        switches.link(spine, 2, leaf, 2)
        for n in range(2):
            leaf.attach_veth(n, f"port{n}")
        switches.start()
        with ExitStack() as servers:
            for port, switch in enumerate((spine, leaf), 50001):
                servers.enter_context(BfRuntimeServer(switch, f"127.0.0.1:{port}"))
            results = asyncio.run(offer(path))
        with closing(LocalDriver(leaf)) as driver:
            print(*results, len(cache.table_entries(driver)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
