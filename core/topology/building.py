"""Turns the sections of a topology file, with their defaults filled in, into a `Topology`."""

from __future__ import annotations

from dataclasses import replace

from distcache.core.protocol.admission_policies import DEFAULT_POLICY
from distcache.core.protocol.identities import default_mac
from distcache.core.topology.model import (
    Appliance,
    Cable,
    Controller,
    Deployment,
    Host,
    Leaving,
    StoreSettings,
    Switch,
    Testbed,
    Topology,
)
from distcache.core.topology.spec import (
    ClientSpec,
    LeafSpec,
    ServerSpec,
    SpineSpec,
    SwitchSpec,
    TopologySpec,
    UplinkSpec,
)


def build(spec: TopologySpec, testbed: Testbed | None, deployment: Deployment | None) -> Topology:
    return Topology(
        service=spec.service,
        cache_size=spec.cache_size,
        cache_slots=spec.cache_slots,
        hot_threshold=spec.hot_threshold,
        partition=spec.partition,
        allow_plaintext=spec.allow_plaintext,
        spines=tuple(_built_spine(spine) for spine in spec.spines),
        leaves=tuple(_built_switch(leaf, _program(leaf)) for leaf in spec.leaves),
        cables=tuple(_built_cable(leaf, uplink) for leaf in spec.leaves for uplink in leaf.uplinks or ()),
        servers=tuple(_built_host(leaf, host) for leaf in spec.leaves for host in leaf.servers),
        clients=tuple(_built_host(leaf, host) for leaf in spec.leaves for host in leaf.clients),
        mechanism=spec.mechanism,
        testbed=testbed,
        controllers=tuple(Controller(**controller.model_dump()) for controller in spec.controllers),
        deploy=deployment,
        stores=StoreSettings(spec.durability, spec.maxmemory, spec.maxmemory_policy),
        admission="" if spec.admission == DEFAULT_POLICY else spec.admission,
        coherence=spec.coherence,
        value_bytes=spec.value_bytes,
        hash_tags=spec.hash_tags,
        admin_commands=spec.admin_commands,
        shim_threads=spec.shim_threads,
        migration_rate=spec.migration_rate,
        tunnels=spec.links == "tunnels",
    )


def _program(leaf: LeafSpec) -> str:
    if leaf.servers and leaf.clients:
        return "leaf"
    return "storage_leaf" if leaf.servers else "client_leaf"


def _built_switch(switch: SwitchSpec, program: str) -> Switch:
    name = str(switch.name)
    placement = switch.model_dump(include={"ssh", "python", "backend", "sde", "tunnel", "cores"})
    mac = switch.mac or default_mac(name)
    return Switch(name, program, switch.chip, switch.capacity, mac, switch.agent, **placement)


def _built_spine(spine: SpineSpec) -> Switch:
    built = replace(_built_switch(spine, "spine"), layer=3 if spine.layer == 3 else None)
    if spine.appliance is None:
        return built
    return replace(built, program="appliance", appliance=Appliance(**spine.appliance.model_dump()))


def _built_cable(leaf: LeafSpec, uplink: UplinkSpec) -> Cable:
    return Cable(
        str(leaf.name),
        str(uplink.port),
        uplink.spine,
        str(uplink.spine_port),
        uplink.speed,
        uplink.fec,
        uplink.leaf_interface,
        uplink.spine_interface,
    )


def _built_host(leaf: LeafSpec, host: ClientSpec) -> Host:
    name = str(host.name)
    shim, leaving = (host.shim, host.leaving) if isinstance(host, ServerSpec) else (None, None)
    return Host(
        name,
        str(leaf.name),
        str(host.port),
        host.speed,
        host.fec,
        str(host.address),
        host.mac or default_mac(name),
        shim,
        **host.model_dump(include={"ssh", "python", "interface", "leaf_interface", "store"}),
        leaving=Leaving(leaving) if leaving else None,
    )
