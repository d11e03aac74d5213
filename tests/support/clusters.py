"""A topology with every daemon placed, and the controller's state for it."""

import dataclasses
import json

from distcache.control import growth, plan
from distcache.control.state import Phase, Spine
from distcache.core import topology


def layout(spines=3, servers=("a", "b"), **settings):
    spines = [{}] * spines if isinstance(spines, int) else spines
    document = {
        "version": 1,
        "spines": [{"agent": f"localhost:{100 + n}", **spine} for n, spine in enumerate(spines)],
        "leaves": [
            *(
                {
                    "name": f"rack-{name}",
                    "agent": f"localhost:{200 + n}",
                    "servers": [{"name": name, "shim": f"localhost:{300 + n}"}],
                }
                for n, name in enumerate(servers)
            ),
            {"name": "edge", "agent": "localhost:400", "clients": 1},
        ],
        **settings,
    }
    return topology.parse(json.dumps(document))


def serving(placed):
    state = growth.initial_state("test", placed)
    spines = {name: Spine(spine.node, Phase.SERVING, since=1, term=1) for name, spine in state.spines.items()}
    return dataclasses.replace(state, epoch=1, spines=spines)


def configs(state):
    return {order.name: order.config for order in plan.plan(state)}
