"""A stand-in for an installed SDE: scripts that check their arguments, around the software switch.

The word in $STAND_IN picks a way to misbehave. Run as a program, this is one of the two daemons.
"""

import argparse
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

MODEL = ("127.0.0.1", 8001)
SHELL_PORT = 9999
DEFINES = {"CACHE_SLOTS": 1024}

# Like the real scripts, these hand their paths on unquoted, and stay as the parent of sudo.
OPTIONS = """
[ -n "$SDE" ] && [ -n "$SDE_INSTALL" ] || { echo "SDE or SDE_INSTALL is not set"; exit 1; }
parsed=$(getopt -o "$short" --long "$long" -- "$@") || exit 1
eval "set -- $parsed"
passed=
until [ "$1" = -- ]; do
  case $1 in
    -p) name=$2; shift;;
    -c) conf=$2; shift;;
    --arch) arch=$2; shift;;
    -f|--log-dir|--status-port) passed="$passed $1 $2"; shift;;
    *) passed="$passed $1";;
  esac
  shift
done
shift
[ -n "$name" ] || { echo usage; exit 0; }
[ "$arch" = tofino ] || [ "$arch" = tofino2 ] || { echo "no such arch"; exit 1; }
[ -r $conf ] || { echo "no conf file"; exit 1; }
"""
SCRIPTS = {
    "run_tofino_model.sh": f"""short=c:f:p:q long=arch:,log-dir:,time-disable {OPTIONS}
sudo $SDE_INSTALL/bin/tofino-model --conf $conf --arch $arch $passed $@
exit""",
    "run_switchd.sh": f"""short=c:p: long=arch:,status-port:,server-listen-local-only {OPTIONS}
[ "$(sudo sysctl -n vm.nr_hugepages)" -ge 196 ] || touch "$SDE/edited-sysctl.conf"
sudo $SDE_INSTALL/bin/bf_switchd --conf $conf --status-port 7777 $passed $@
exit""",
    "install/bin/veth_setup.sh": """
[ "$STAND_IN" != no-veth ] || { echo "the kernel has no veth"; exit 2; }
for pair in 0 1 2 3 4 5 6; do
  echo link add veth$((2 * pair)) type veth peer name veth$((2 * pair + 1))
  for end in 0 1; do
    echo link set veth$((2 * pair + end)) mtu 10240 addrgenmode none
    echo link set veth$((2 * pair + end)) up
  done
done | ip -batch -""",
    "install/bin/bf_kdrv_mod_load": 'touch "$1/loaded"',
    "tools/sudo": """[ "$STAND_IN" != password ] || { echo "sudo: a password is required" >&2; exit 1; }
[ "$1" != -n ] || shift
if [ "$STAND_IN" = detached ]; then setsid --wait "$@"; else "$@"; fi; exit""",
    "tools/sysctl": """case $STAND_IN:$* in
  no-pages:"-w vm.nr_hugepages=196") : >"$0.set";;
  no-memory:"-w vm.nr_hugepages=196") ;;
  no-pages:"-n vm.nr_hugepages" | no-memory:"-n vm.nr_hugepages") [ -e "$0.set" ] && echo 196 || echo 0;;
  *:"-n vm.nr_hugepages") echo 196;;
  *) exit 1;;
esac""",
}


def install(home):
    """Returns the environment in which this SDE is the one that is used."""
    daemons = {
        f"install/bin/{name}": f'exec {shlex.join([sys.executable, __file__, name])} "$@"'
        for name in ("tofino-model", "bf_switchd")
    }
    for name, text in (SCRIPTS | daemons).items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_text(f"#!/bin/bash\n{text}\n")
        (home / name).chmod(0o755)
    compiler = Path(__file__).parents[1] / "tofino/sde/stand_in_compiler.py"
    (home / "install/bin/bf-p4c").write_text(f"#!{sys.executable}\n{compiler.read_text()}")
    (home / "install/bin/bf-p4c").chmod(0o755)
    schemas = home / "install/share/bf_rt_shared"
    schemas.mkdir(parents=True)
    for generation in (1, 2):
        (schemas / f"bf_rt_port_tf{generation}.json").touch()
    path = f"{home / 'tools'}:{os.environ['PATH']}"
    return {"SDE": str(home), "SDE_INSTALL": str(home / "install"), "PATH": path}


def build(conf):
    """What `distcache p4 build` leaves, as far as the launcher looks."""
    parts = {name: conf.with_name(name) for name in ("bfrt-config", "context", "config")}
    conf.parent.mkdir(parents=True, exist_ok=True)
    for path in parts.values():
        path.write_text("built")
    pipeline = {name: str(parts[name]) for name in ("context", "config")}
    program = {
        "program-name": conf.stem,
        "bfrt-config": str(parts["bfrt-config"]),
        "p4_pipelines": [pipeline],
    }
    conf.write_text(json.dumps({"p4_devices": [{"p4_programs": [program]}]}))


def model(flags):
    if os.environ.get("STAND_IN") == "crash":
        sys.exit("the model fell over")
    Path(flags.log_dir, "model_own.log").write_text("quiet" if flags.q else "tracing")
    given = json.loads(Path(flags.f).read_text())
    ports = {one["device_port"]: f"veth{one['veth1']}" for one in given.get("PortToVeth", ())}
    ports |= {one["device_port"]: one["if"] for one in given.get("PortToIf", ())}
    # libpcap cannot open an interface that is down, and the model does not try again.
    up = [
        link["ifname"]
        for link in json.loads(subprocess.check_output(["ip", "-j", "link", "show", "up"]))
        if link
    ]
    for port in [port for port, name in ports.items() if name not in up]:
        print(f"bmi_port_interface_add failed for port {port}.", flush=True)
        del ports[port]
    chip = {"arch": flags.arch, "ports": ports}
    with socket.create_server(MODEL) as server, server.accept()[0] as driver:
        driver.sendall(json.dumps(chip).encode() + b"\n")
        signal.pause()


def switchd(flags):
    assert flags.background
    # One option decides for all its servers, the root shell too.
    host = "127.0.0.1" if flags.server_listen_local_only else "0.0.0.0"
    ready = threading.Event()
    asked = threading.Event()

    def report(server):
        while True:
            with server.accept()[0] as peer:
                peer.sendall(b"1" if peer.recv(1) == b"0" and ready.is_set() else b"0")
            asked.set()

    status = socket.create_server((host, flags.status_port))
    threading.Thread(target=report, args=(status,), daemon=True).start()
    while (link := socket.socket()).connect_ex(MODEL):
        time.sleep(0.02)
    chip = json.loads(link.makefile().readline())
    asked.wait()  # So that whoever takes an open port for readiness is always wrong.
    if os.environ.get("STAND_IN") == "hang":
        signal.pause()
    program = json.loads(Path(flags.conf).read_text())["p4_devices"][0]["p4_programs"][0]
    with socket.create_server((host, SHELL_PORT)):
        serve(program, chip, f"{host}:{flags.bfrt_grpc_port}", ready)


def serve(program, chip, address, ready):
    from distcache import p4_16
    from distcache.tofino.driver import Entry, Op, Update
    from distcache.tofino.soft import Fabric, compile_program
    from distcache.tofino.soft.bfrt import BfRuntimeServer, LocalDriver

    with Fabric() as fabric:
        compiled = compile_program(p4_16.source(program["program-name"]), DEFINES, chip["arch"])
        switch = fabric.add_switch("model", compiled)
        for port, interface in chip["ports"].items():
            switch.attach_veth(int(port), interface)
        if os.environ.get("STAND_IN") == "no-digests":
            listen = switch.listen_digests
            switch.listen_digests = lambda _: listen(False)
        # On the model, bf_switchd adds every port at 10G and enables none.
        driver = LocalDriver(switch)
        mode = {"$SPEED": "BF_SPEED_10G", "$FEC": "BF_FEC_TYP_NONE"}
        ports = switch.chip.front_panel_ports(switch.pipes).values()
        driver.write([Update(Op.INSERT, "$PORT", Entry({"$DEV_PORT": port}, mode)) for port in ports])
        driver.close()
        fabric.start()
        with BfRuntimeServer(switch, address):
            ready.set()
            signal.pause()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("daemon")
    for option in ("--conf", "--arch", "-f", "--log-dir"):
        parser.add_argument(option)
    parser.add_argument("--status-port", type=int)
    parser.add_argument("--bfrt-grpc-port", type=int, default=50052)
    for option in ("-q", "--background", "--server-listen-local-only"):
        parser.add_argument(option, action="store_true")
    given = parser.parse_args()
    if os.environ.get("STAND_IN") == "stubborn":
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    {"tofino-model": model, "bf_switchd": switchd}[given.daemon](given)
