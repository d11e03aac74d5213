"""How each chip numbers its ports and queues."""

from __future__ import annotations

import re
from dataclasses import dataclass

from distcache.tofino.soft.errors import BadArgumentError

PORTS_PER_PIPE = 72
PIPE_STRIDE = 128


@dataclass(frozen=True)
class Chip:
    """The port numbering and the limits of one generation of Tofino."""

    name: str
    generation: int
    connectors_per_pipe: int
    lanes: int
    first_front_panel_port: int
    queues: int
    digest_records: int
    """How many digests the two learn buffers of one pipe hold."""

    def is_port(self, port: int, pipes: int) -> bool:
        pipe, local = divmod(port, PIPE_STRIDE)
        return 0 <= pipe < pipes and local < PORTS_PER_PIPE

    def front_panel_ports(self, pipes: int) -> dict[str, int]:
        """Map each "connector/lane" to its dev_port. Connectors count from 1, and fill pipe after pipe."""
        ports = {}
        for connector in range(pipes * self.connectors_per_pipe):
            pipe, position = divmod(connector, self.connectors_per_pipe)
            first = pipe * PIPE_STRIDE + self.first_front_panel_port + position * self.lanes
            ports.update({f"{connector + 1}/{lane}": first + lane for lane in range(self.lanes)})
        return ports

    def recirculation_ports(self, pipes: int) -> list[int]:
        if self.generation == 1:
            return [pipe * PIPE_STRIDE + local for pipe in range(pipes) for local in range(68, 72)]
        return [1, 6, 7, *(pipe * PIPE_STRIDE + local for pipe in range(1, pipes) for local in range(8))]


CHIPS = {
    "tofino": Chip(
        "tofino", 1, connectors_per_pipe=16, lanes=4, first_front_panel_port=0, queues=32, digest_records=4096
    ),
    "tofino2": Chip(
        "tofino2",
        2,
        connectors_per_pipe=8,
        lanes=8,
        first_front_panel_port=8,
        queues=128,
        digest_records=8192,
    ),
}


def chip_named(name: str) -> Chip:
    if name not in CHIPS:
        raise BadArgumentError(f"unknown chip {name!r}: use {' or '.join(CHIPS)}")
    return CHIPS[name]


def front_panel_port(chip: str, name: str, pipes: int = 4) -> int:
    """Return the dev_port of a front-panel name such as "1/0". A real board may be wired differently."""
    ports = chip_named(chip).front_panel_ports(pipes)
    port = ports.get(re.sub("/-$", "/0", name))
    if port is None:
        raise BadArgumentError(
            f"a {chip} with {pipes} pipes has no port {name!r}: its ports are 1/0 to {list(ports)[-1]}"
        )
    return port
