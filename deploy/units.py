"""Builds the command line of each service, and chooses the user that runs it."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import PurePosixPath

from distcache.core.address import Address
from distcache.core.protocol.wire import SERVICE_PORT
from distcache.core.runtime import tls
from distcache.core.topology import Switch
from distcache.deploy import release
from distcache.deploy.layout import (
    BFRT_PORT,
    LOOPBACK,
    PEERS,
    SOFTWARE,
    TOPOLOGY,
    TUNNEL_KEY,
    Layout,
    Service,
)
from distcache.tofino.sde.sizes import Sizes

STORE_FILE = "store-url"
TLS_ROLES = ("agent", "shim", "etcd", "controller")
_CAPABILITIES = {"link": ["CAP_NET_ADMIN"], "switch": ["CAP_NET_ADMIN", "CAP_NET_RAW"]}


@dataclass(frozen=True)
class MachineFacts:
    """What the preflight has found on a machine."""

    python: str
    version: str
    architecture: str
    glibc: str
    init: str
    # The paths of the programs that it has, by name.
    programs: dict[str, str]
    sde: str
    # What the names that it listens on resolve to.
    addresses: dict[str, str]
    # The SHA-256 of the authority of an earlier deployment.
    authority: str
    # The users and the layers' folders that are there already.
    users: list[str]
    layers: list[str]
    # Whether a service of an earlier deployment has one.
    has_tunnel_key: bool = False


@dataclass(frozen=True)
class P4Build:
    """Where the SDE's compiler puts a switch's program, and the command that compiles it."""

    folder: str
    conf: str
    command: list[str]


def build_of(layout: Layout, switch: Switch, facts: MachineFacts) -> P4Build:
    """Return a switch's P4 build. Its folder changes only with the P4, so most upgrades reset no chip."""
    program, chip, sizes = switch.program, switch.chip, _sizes(layout, switch)
    p4 = {name: text for name, text in release.sources("p4_16").items() if name.endswith(".p4")}
    folder = SOFTWARE / f"p4-{release.digest(p4, *sizes.document().values(), facts.sde)}"
    options = ("--target", chip, *sizes.options().split(), "--output", folder)
    command = [SOFTWARE / "bin/distcache", "p4", "build", program, *options]
    return P4Build(str(folder), str(folder / chip / program / f"{program}.conf"), list(map(str, command)))


def _sizes(layout: Layout, switch: Switch) -> Sizes:
    topology = layout.topology
    return Sizes(topology.cache_slots, topology.value_bytes_of(switch), topology.layers).of(switch.program)


def privileges(layout: Layout, service: Service, facts: MachineFacts) -> tuple[str, list[str]]:
    """Return a service's user and capabilities. An SDE needs root, and supervisor grants no capability."""
    capabilities = [] if layout.has_tunnels(service) else _CAPABILITIES.get(service.role, [])
    is_sde = service.role == "switch" and layout.switch(service.subject).backend != "software"
    if is_sde or (capabilities and facts.init != "systemd"):
        return "root", []
    return f"distcache-{service.role}", capabilities


def command(
    layout: Layout, service: Service, facts: MachineFacts, release_folder: PurePosixPath
) -> list[str]:
    def python(module: str, *arguments: object) -> list[object]:
        # Not through `current`: a daemon imports some modules late, and must get those of its own release.
        return [release_folder / "bin/python", "-I", "-m", f"distcache.{module}", *arguments]

    topology, name = layout.topology, service.subject
    daemon = ["--listen", service.address, "--tls", service.settings, "--state", service.data / "state.json"]
    daemon += ["--metrics", service.metrics] if service.metrics else []
    hosts = {host.name: host for host in topology.servers + topology.clients}
    words: list[object]
    match service.role:
        case "switch" if layout.switch(name).backend == "software":
            words = python("deploy.node.switch", *_software_switch(layout, service))
        case "switch":
            words = _switchd(layout, service, facts)
        case "relay":
            words = python("agents", "--as-relay", "--listen", service.address)
            words += ["--switch", _own_bfrt(layout, name)]
        case "agent":
            real = topology.real_switch(name)
            words = python("agents", *daemon, "--switch", _own_bfrt(layout, real))
            words += ["--relay", relay.address] if (relay := layout.service("relay", real)) else []
            if topology.tunnels and not layout.switch(name).caches:
                words += ["--controllers", ",".join(layout.controller_addresses)]
        case "link":
            host = hosts[name]
            # The servers of virtual racks share one link.
            sharing = topology.servers if topology.virtual and host in topology.servers else (host,)
            addresses = ",".join(each.address for each in sharing)
            words = [SOFTWARE / "bin/link", host.interface, addresses, host.mac, topology.service]
            words += [layout.switch(host.leaf).mac, PEERS]
        case "store":
            assert service.address is not None
            words = [facts.programs.get("redis-server", SOFTWARE / "bin/redis-server")]
            words += ["--bind", service.address.host, "--port", service.address.port]
            words += topology.stores.redis_arguments()
        case "shim":
            words = python("servers", name, *daemon, "--store-file", service.settings / STORE_FILE)
            if topology.tunnels:
                words += ["--data", "0.0.0.0:0", "--service", layout.switch(hosts[name].leaf).tunnel]
                words += ["--tunnel-key", service.settings / TUNNEL_KEY]
            else:
                words += ["--data", Address(hosts[name].address, SERVICE_PORT)]
                words += ["--service", layout.service_address]
            words += ["--admin-commands"] * topology.admin_commands
            words += ["--threads", topology.shim_threads] * (topology.shim_threads > 1)
        case "etcd":
            words = _etcd(layout, service, facts)
        case "controller":
            members = ",".join(f"https://{s.address}" for s in layout.services if s.role == "etcd")
            words = python("control", TOPOLOGY, *daemon, *(("--etcd", members) if members else ()))
    return list(map(str, words))


def _software_switch(layout: Layout, service: Service) -> list[object]:
    """Return the arguments of deploy/node/switch.py."""
    topology, switch = layout.topology, layout.switch(service.subject)
    sizes = _sizes(layout, switch)
    words: list[object] = [switch.program, switch.chip, sizes.cache_slots, sizes.value_bytes, service.address]
    words += [] if layout.has_tunnels(service) else [service.ports_file]
    words += ["--layers", sizes.layers] if sizes.layers != 2 else []
    if not layout.has_tunnels(service):
        return words
    words += ["--tunnel-key", service.settings / TUNNEL_KEY]
    if switch.caches:
        return [*words, "--tunnel", switch.tunnel, *(("--cores", switch.cores) if switch.cores else ())]
    (client,) = (host for host in topology.clients if host.leaf == switch.name)
    return [*words, "--client", client.port, client.address, topology.service, layout.service_address]


def _own_bfrt(layout: Layout, switch: str) -> Address:
    """Return where a switch itself serves BF Runtime. For an SDE that is always the loopback."""
    service = layout.service("switch", switch)
    assert service is not None and service.address is not None
    is_software = layout.switch(switch).backend == "software"
    return service.address if is_software else Address(LOOPBACK, service.address.port)


def _switchd(layout: Layout, service: Service, facts: MachineFacts) -> list[object]:
    switch, address = layout.switch(service.subject), service.address
    assert address is not None
    if address.host in ("localhost", "0.0.0.0"):
        address = _own_bfrt(layout, switch.name)
    words: list[object] = [SOFTWARE / "bin/switchd", facts.sde, switch.program]
    words += [build_of(layout, switch, facts).conf, switch.chip]
    # An earlier release wrote `local`, and a command that changes resets the chip.
    words.append("local" if address == (LOOPBACK, BFRT_PORT) else address)
    if switch.backend == "model":
        interfaces = layout.interfaces(switch.name)
        ports = [{"device_port": int(port), "if": name} for port, name in interfaces.items()]
        words += [json.dumps({"PortToIf": ports}), *interfaces.values()]
    return words


def _etcd(layout: Layout, service: Service, facts: MachineFacts) -> list[object]:
    def url(member: Service, offset: int, listening: bool = False) -> str:
        assert member.address is not None
        host, port = member.address
        return f"https://{facts.addresses[host] if listening else host}:{port + offset}"

    members = ",".join(f"{s.subject}={url(s, 1)}" for s in layout.services if s.role == "etcd")
    words: list[object] = [facts.programs["etcd"], "--name", service.subject, "--data-dir", "etcd"]
    words += ["--initial-cluster", members, "--auto-compaction-retention", "1"]
    words += ["--listen-client-urls", url(service, 0, True), "--advertise-client-urls", url(service, 0)]
    words += ["--listen-peer-urls", url(service, 1, True), "--initial-advertise-peer-urls", url(service, 1)]
    for side in ("--", "--peer-"):
        words += [f"{side}client-cert-auth", f"{side}trusted-ca-file", service.settings / tls.AUTHORITY]
        words += [f"{side}cert-file", service.settings / tls.CERTIFICATE]
        words += [f"{side}key-file", service.settings / tls.KEY]
    return words
