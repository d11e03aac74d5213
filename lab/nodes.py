"""The nodes of a lab, and the command that runs each."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from distcache.core.address import Address
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.core.topology import Host
from distcache.lab.datasets import CONTROLLER_STATE, store_folder
from distcache.lab.record import LabRecord
from distcache.lab.store_programs import etcd_program, memcached_command, redis_command

Role = Literal["switch", "relay", "agent", "controller", "shim", "store", "etcd"]

SWITCHES = "switches"
CONTROLLER_TOPOLOGY = "topology.json"


@dataclass(frozen=True)
class Node:
    """One part of a lab, as `lab status` lists it."""

    name: str
    role: Role
    # The switch or server of the topology that it belongs to.
    subject: str
    address: Address

    @property
    def process(self) -> str:
        """The name of its process and its log. All switches share one."""
        return SWITCHES if self.role == "switch" else self.name


def nodes(lab: LabRecord) -> list[Node]:
    def node(role: Role, subject: str) -> Node:
        return Node(
            subject if role == "switch" else f"{role}-{subject}", role, subject, lab.address(role, subject)
        )

    switches, servers = lab.topology.switches, lab.topology.live_servers
    real = lab.topology.real().switches
    return [
        *(node("switch", switch.name) for switch in real),
        *(node("relay", switch.name) for switch in real if lab.topology.virtual),
        *(node("agent", switch.name) for switch in switches),
        *(node("store", server.name) for server in servers if server.store is None),
        *(node("shim", server.name) for server in servers),
        *([Node("etcd", "etcd", "", lab.address("etcd", "clients"))] if lab.controllers > 1 else []),
        *(Node(name, "controller", "", lab.address("controller", name)) for name in lab.controller_names),
    ]


def log_file(lab: LabRecord, node: Node) -> Path:
    return lab.folder / "logs" / f"{node.process}.log"


def working_folder(lab: LabRecord, node: Node) -> Path:
    return store_folder(lab.data, node.subject) if node.role == "store" else lab.scratch


def state_file(lab: LabRecord, node: Node) -> Path:
    """Return the file of an agent's or a shim's persisted configuration."""
    return lab.scratch / f"{node.name}.json"


def store_file(lab: LabRecord, server: Host) -> Path:
    """Return the file from which a shim reads its server's `store`, so that no command shows a password."""
    return lab.scratch / "private" / f"{server.name}.url"


def command(lab: LabRecord, node: Node) -> list[str]:
    """Return the command line of the node's process."""

    def python(module: str, *arguments: object) -> list[str]:
        return [sys.executable, "-m", f"distcache.{module}", *map(str, arguments)]

    listen = ("--listen", node.address, "--metrics", metrics_address(lab, node))
    state = ("--state", state_file(lab, node))
    etcd = f"http://{lab.address('etcd', 'clients')}"
    match node.role:
        case "switch":
            return python("lab.switches", lab.folder)
        case "relay":
            switch = lab.bfrt_address(node.subject)
            return python("agents", "--as-relay", "--listen", node.address, "--switch", switch)
        case "agent":
            switch, chip = lab.bfrt_address(node.subject), lab.topology.real_switch(node.subject)
            relay = ("--relay", lab.address("relay", chip)) if lab.topology.virtual else ()
            return python(
                "agents",
                *listen,
                *state,
                "--switch",
                switch,
                "--driver",
                lab.driver,
                *relay,
                *_lease_arguments(lab, node.subject),
            )
        case "controller":
            return python(
                "control",
                lab.scratch / CONTROLLER_TOPOLOGY,
                *listen,
                *("--state", lab.data / CONTROLLER_STATE),
                *(("--etcd", etcd) if lab.controllers > 1 else ()),
            )
        case "etcd":
            peers = f"http://{lab.address('etcd', 'peers')}"
            return [
                etcd_program(),
                *("--name", "lab", "--data-dir", "etcd", "--initial-cluster", f"lab={peers}"),
                *("--listen-client-urls", etcd, "--advertise-client-urls", etcd),
                *("--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers),
            ]
        case "shim":
            server = next(server for server in lab.topology.servers if server.name == node.subject)
            return python(
                "servers",
                server.name,
                *listen,
                *state,
                *_store_arguments(lab, server),
                *_data_arguments(lab, server),
                "--admin-commands",
                *["--threads", lab.topology.shim_threads] * (lab.topology.shim_threads > 1),
            )
        case "store":
            store_command = memcached_command if lab.store == "memcached" else redis_command
            return store_command(node.address, lab.topology.stores)


def metrics_address(lab: LabRecord, node: Node) -> Address | None:
    has_metrics = node.role in ("agent", "shim", "controller")
    return lab.address(f"{node.role}-metrics", node.subject or node.name) if has_metrics else None


def _store_arguments(lab: LabRecord, server: Host) -> list[object]:
    if server.store:
        return ["--store-file", store_file(lab, server)]
    return ["--store", lab.store_url(server.name)]


def _lease_arguments(lab: LabRecord, switch: str) -> list[object]:
    needs_lease = lab.topology.tunnels and any(client.leaf == switch for client in lab.topology.clients)
    return ["--controllers", ",".join(lab.controller_addresses)] if needs_lease else []


def _data_arguments(lab: LabRecord, server: Host) -> list[object]:
    if lab.topology.tunnels:
        ends = ["--data", lab.address("data", server.name), "--service", lab.address("tunnel", server.leaf)]
        return [*ends, "--tunnel-key", lab.tunnel_key]
    if (namespace := lab.namespace(server.name)) is None:
        # The "wire" port is the switch's end of this server's cable, which virtual racks share.
        wire = lab.address("wire", (lab.topology.servers[0] if lab.topology.virtual else server).name)
        return ["--data", lab.address("data", server.name), "--service", wire]
    data, service = Address(server.address, SERVICE_PORT), Address(lab.topology.service, SERVICE_PORT)
    return ["--data", data, "--service", service, "--data-netns", namespace]
