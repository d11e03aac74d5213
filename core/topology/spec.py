"""The keys and values that a topology file may have. Every scalar arrives as text.

Each class is one section of the file. Its docstring and descriptions go into the published JSON Schema.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from distcache.core.documents.fields import Integer, LocalPath, Lower, Name, Section, only_version
from distcache.core.protocol.admission_policies import DEFAULT_POLICY, POLICIES
from distcache.core.protocol.coherence_protocols import DEFAULT_COHERENCE, CoherenceProtocol
from distcache.core.protocol.mechanisms import DEFAULT_MECHANISM, Mechanism
from distcache.core.topology.model import DEFAULT_MIGRATION_RATE
from distcache.core.topology.scalars import (
    MAX_NODES,
    Backend,
    Counted,
    Destination,
    Endpoint,
    EvictionPolicy,
    Interface,
    Ipv4,
    Mac,
    Numeric,
    PortName,
    Program,
    SdePath,
    Size,
    StoreUrl,
    Upper,
)

FORMAT_VERSION = 1
# On one chip. Each virtual switch's agent takes one of the 20 sessions that bf_switchd has for all its work.
MAX_VIRTUAL = 8
MAX_CORES = 64
_MECHANISMS = {one.value: one.traits.label for one in Mechanism if not one.traits.is_ablation}
# A type checker cannot follow a Literal that is built from a registry.
if TYPE_CHECKING:
    MechanismName = str
    AdmissionName = str
    CoherenceName = str
else:
    MechanismName = Literal[tuple(_MECHANISMS)]
    AdmissionName = Literal[tuple(POLICIES)]
    CoherenceName = Literal[tuple(protocol.value for protocol in CoherenceProtocol)]


class WireSpec(Section):
    """The port and the mode of a link."""

    port: PortName | None = Field(
        default=None,
        description="The leaf's port: a front-panel name such as 1/0, or a device port such as 132.",
    )
    speed: Annotated[Literal["1G", "10G", "25G", "40G", "50G", "100G", "200G", "400G"], Upper] = Field(
        default="10G", description="The link's speed, as at its other end."
    )
    fec: Annotated[Literal["none", "fc", "rs"], Lower] = Field(
        default="none", description="The link's forward error correction, as at its other end."
    )


class _LeafWireSpec(WireSpec):
    leaf_interface: Interface | None = Field(
        default=None,
        description="The interface that is this port, where the leaf is a model or a software switch.",
    )


class UplinkSpec(_LeafWireSpec):
    """A leaf's cable to one spine."""

    spine: Name = Field(description="The spine at the other end.")
    spine_port: PortName | None = Field(default=None, description="The spine's port.")
    spine_interface: Interface | None = Field(
        default=None,
        description="The interface that is the spine's port, where it is a model or a software switch.",
    )


class NodeSpec(Section):
    """What every switch, host and controller may have."""

    name: Name | None = Field(
        default=None,
        description="Letters, digits, '.', '_' and '-'. A server's name decides which keys it holds.",
    )
    ssh: Destination | None = Field(
        default=None, description="The machine to deploy it to, as [USER@]HOST[:PORT]. Nodes may share one."
    )
    python: Program | None = Field(
        default=None, description="That machine's Python, in place of deploy.python."
    )


class ClientSpec(_LeafWireSpec, NodeSpec):
    """A client host."""

    address: Ipv4 | None = Field(default=None, description="Its IPv4 address on the fabric.")
    mac: Mac | None = Field(default=None, description="The MAC of its data interface.")
    interface: Interface | None = Field(
        default=None,
        description="Its data interface, which a deployment configures. Leave out to do that yourself.",
    )


class ServerSpec(ClientSpec):
    """A storage server."""

    shim: Endpoint | None = Field(
        default=None, description="HOST:PORT of its shim, on the management network."
    )
    store: StoreUrl | None = Field(
        default=None,
        description="The URL of an existing store: redis://, rediss://, unix://, memcached://, "
        "redis+sentinel:// or rediss+sentinel://. Without it, the lab or the deployment runs one.",
    )
    leaving: Annotated[Literal["migrate", "give-up"], Lower] | None = Field(
        default=None,
        description="Empties it: its keys move to the others, or are given up. "
        "`deploy` and `lab up` set this themselves for a server that the file no longer has.",
    )


class SwitchSpec(NodeSpec):
    """A switch."""

    chip: Annotated[Literal["tofino", "tofino2"], Lower] = Field(default="tofino", description="Its chip.")
    # In any unit. The limits keep the ratio of two finite.
    capacity: float = Field(
        default=1.0,
        ge=1e-6,
        le=1e15,
        allow_inf_nan=False,
        description="Its speed, relative to the other switches.",
    )
    mac: Mac | None = Field(default=None, description="The MAC that it sends from.")
    agent: Endpoint | None = Field(
        default=None, description="HOST:PORT of its agent, on the management network."
    )
    tunnel: Endpoint | None = Field(
        default=None, description="With `links: tunnels`, HOST:PORT at which this cache node takes UDP."
    )
    cores: Integer | None = Field(
        default=None,
        ge=1,
        le=MAX_CORES,
        description="With `links: tunnels`, the cores that this node uses. Default: all; in a lab, one.",
    )
    backend: Backend | None = Field(default=None, description="What runs its P4, in place of deploy.backend.")
    sde: SdePath | None = Field(default=None, description="The SDE on its machine, in place of deploy.sde.")


class ApplianceSpec(WireSpec):
    """An appliance's one port into the routed network."""

    port: PortName = Field(
        default="1/0", description="A front-panel name such as 1/0, or a device port such as 132."
    )
    gateway_mac: Mac = Field(description="The MAC of the router at that port, to which it sends everything.")
    interface: Interface | None = Field(
        default=None,
        description="The interface that is this port, where it is deployed as a model or a software switch.",
    )


class SpineSpec(SwitchSpec):
    """A spine switch."""

    appliance: ApplianceSpec | None = Field(
        default=None,
        description="With `links: tunnels`, makes it a Tofino beside the network. It authenticates nothing.",
    )
    layer: Annotated[Literal[2, 3], Numeric] = Field(
        default=2, description="The leaves are layer 1. Spines of layer 3 hold a third copy of each hot key."
    )


class LeafSpec(SwitchSpec):
    """A leaf switch, with its hosts and cables."""

    servers: Annotated[list[ServerSpec], Counted] = Field(default=[], description="Its servers, or how many.")
    clients: Annotated[list[ClientSpec], Counted] = Field(default=[], description="Its clients, or how many.")
    uplinks: list[UplinkSpec] | None = Field(default=None, description="Its cables, one to each spine.")


class ControllerSpec(NodeSpec):
    """A controller of a deployment."""

    ssh: Destination = Field(description="The machine to deploy it to, as [USER@]HOST[:PORT].")
    listen: Endpoint | None = Field(
        default=None, description="HOST:PORT where it serves, on the management network."
    )


class DeploySpec(Section):
    """The settings of a deployment."""

    backend: Backend = Field(
        default="hardware", description="What runs the P4: a chip, tofino-model or software."
    )
    sde: SdePath | None = Field(
        default=None,
        description="The folder of run_switchd.sh on the switches. Without it, the SDE is looked for.",
    )
    python: Program | None = Field(
        default=None, description="The machines' Python, 3.10 or later. Without it, one is looked for."
    )
    init: Annotated[Literal["auto", "systemd", "supervisor"], Lower] = Field(
        default="auto",
        description="What runs the services. auto is systemd where it runs, and else supervisor.",
    )
    metrics: bool = Field(
        default=True, description="Whether each daemon serves metrics, 100 above its own port."
    )
    ssh_config: LocalPath | None = Field(
        default=None, description="An SSH configuration in place of ~/.ssh/config, relative to this file."
    )
    secrets: LocalPath | None = Field(
        default=None,
        description="The folder of certificates and keys, relative to this file. Default: NAME.secrets.",
    )
    wheels: LocalPath | None = Field(
        default=None,
        description="A folder of wheels to ship, relative to this file. With it, none is downloaded.",
    )


class CableSpec(WireSpec):
    """A further cable between a testbed's two switches."""

    port: PortName = Field(description="The leaf's port.")
    spine_port: PortName = Field(description="The spine's port.")


class HardwareSpec(Section):
    """How experiments reach two switches that are already running."""

    spine_bfrt: Endpoint = Field(description="HOST:PORT of the spine's BF Runtime.")
    leaf_bfrt: Endpoint = Field(description="HOST:PORT of the leaf's BF Runtime.")
    server_interface: Interface = Field(description="This machine's interface on the server's port.")
    client_interface: Interface = Field(description="This machine's interface on the client's port.")
    server_port: PortName | None = Field(
        default=None, description="The leaf's port at server_interface, if that is not the server's own."
    )
    server_leaf_interface: Interface | None = Field(
        default=None,
        description="The interface that is server_port, where the leaf is a model or a software switch.",
    )


class VirtualSpec(Section):
    """The virtual switches that a lab or a deployment runs on a testbed's two real ones."""

    spines: Integer = Field(ge=1, le=MAX_VIRTUAL, description="How many spines the spine switch runs.")
    racks: Integer = Field(
        ge=1,
        le=MAX_VIRTUAL,
        description="How many storage leaves the leaf switch runs, beside a client leaf. Each has a server.",
    )
    endpoints: dict[str, Endpoint] = Field(
        default={},
        description="HOST:PORT of each virtual switch's agent and each further server's shim, by name. "
        "A lab or a deployment chooses its own.",
    )


class TestbedSpec(Section):
    """The settings of a testbed of two switches."""

    virtual: VirtualSpec | None = Field(
        default=None, description="Without it, a lab or a deployment has one spine and one leaf."
    )
    more_cables: list[CableSpec] = Field(default=[], description="Further cables between the two switches.")
    hardware: HardwareSpec | None = Field(default=None, description="Without it, both are software switches.")


class TopologySpec(Section):
    """A whole cluster."""

    version: Annotated[int, only_version(FORMAT_VERSION)] = Field(description="The format's version: 1.")
    service: Ipv4 = Field(default="198.18.0.1", description="The address that clients send to.")
    links: Annotated[Literal["cables", "tunnels"], Lower] = Field(
        default="cables",
        description="With tunnels, the switches are ordinary servers, joined by UDP over any network.",
    )
    cache_size: Integer = Field(default=256, ge=0, description="Keys in each switch.")
    hot_threshold: Integer = Field(
        default=4, ge=1, le=65535, description="The fewest reads in a second that make a key hot."
    )
    cache_slots: Integer = Field(
        default=32768, ge=1, le=65536, description="The CACHE_SLOTS that the programs are built with."
    )
    value_bytes: Annotated[Literal[128, 256], Numeric] = Field(
        default=128, description="The longest value that a switch answers in one pass. 256 needs Tofino 2."
    )
    partition: Annotated[Literal["consistency", "availability"], Lower] = Field(
        default="consistency", description="What writes do when the network is partitioned."
    )
    mechanism: Annotated[MechanismName, Lower] = Field(
        default=DEFAULT_MECHANISM.value,
        description="How keys are placed in the switches."
        + "".join(f" {name}: {label}." for name, label in _MECHANISMS.items()),
    )
    admission: Annotated[AdmissionName, Lower] = Field(
        default=DEFAULT_POLICY, description="The policy by which a hot key replaces another in a full switch."
    )
    coherence: Annotated[CoherenceName, Lower] = Field(
        default=DEFAULT_COHERENCE.value, description="The protocol by which a write reaches the copies."
    )
    migration_rate: Integer = Field(
        default=DEFAULT_MIGRATION_RATE,
        ge=1,
        le=10**9,
        description="The most keys that a server moves in a second. A value counts once more for each 4 KiB.",
    )
    hash_tags: bool = Field(
        default=False,
        description="Puts keys with the same {tag} on one server. It cannot be changed in a cluster.",
    )
    admin_commands: bool = Field(
        default=False,
        description="Lets a deployment's clients send the stores CONFIG and the like. A lab's always may.",
    )
    shim_threads: int = Field(
        default=1,
        ge=1,
        le=64,
        description="How many threads of each shim serve the reads of keys that no switch holds.",
    )
    allow_plaintext: bool = Field(
        default=False, description="Lets daemons listen beyond loopback without TLS."
    )
    durability: Annotated[Literal["always", "everysec"], Lower] = Field(
        default="always",
        description="When a store syncs its log to disk. Only `always` loses no acknowledged write.",
    )
    maxmemory: Size = Field(
        default=0, description="The memory limit of each store, such as 4gb. 0 is no limit."
    )
    maxmemory_policy: Annotated[EvictionPolicy, Lower] = Field(
        default="noeviction", description="What a full store does. With noeviction it refuses writes."
    )
    spines: Annotated[list[SpineSpec], Counted] = Field(
        min_length=1, max_length=MAX_NODES, description="The spine switches, or how many."
    )
    leaves: list[LeafSpec] = Field(
        min_length=1, max_length=2 * MAX_NODES, description="The leaf switches, with their hosts."
    )
    controllers: list[ControllerSpec] = Field(
        default=[],
        description="One, or three or five with etcd. Default: one, on the first server's machine.",
    )
    deploy: DeploySpec | None = Field(default=None, description="Settings for `distcache deploy`.")
    testbed: TestbedSpec | None = Field(
        default=None, description="For experiments and virtual switches on two real ones."
    )
