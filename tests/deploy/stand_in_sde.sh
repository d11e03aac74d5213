#!/bin/sh
# Makes /opt/bf-sde-0 on a test's machine: scripts with the SDE's names and options, which start the software
# switch. It tests what a deployment does around an SDE, and nothing of a real one. The compiler comes on stdin.
set -eu
sde=/opt/bf-sde-0
mkdir -p $sde/install/bin $sde/install/share/bf_rt_shared
touch $sde/install/share/bf_rt_shared/bf_rt_port_tf1.json
{ echo '#!/usr/bin/python3'; cat; } >$sde/install/bin/bf-p4c
echo '#!/bin/sh' >$sde/install/bin/veth_setup.sh
cat >$sde/run_tofino_model.sh <<'END'
#!/bin/sh
exec "$SDE_INSTALL/bin/tofino-model"
END
cat >$sde/install/bin/tofino-model <<'END'
#!/bin/sh
exec sleep infinity
END
cat >$sde/run_switchd.sh <<'END'
#!/bin/sh
set -eu
[ "$1 $3 $5 $7 $8 $9" = "-p -c --arch --server-listen-local-only -- --background" ] && [ -f "$4" ]
[ "$(sudo sysctl -n vm.nr_hugepages)" -ge 196 ] || echo 'vm.nr_hugepages = 196' >>/etc/sysctl.conf
port=${10:-50052}
exec "$SDE_INSTALL/bin/bf_switchd" "$2" "$6" "${port#--bfrt-grpc-port=}"
END
# Like the model, it leaves out a port whose interface is down at the start.
cat >$sde/install/bin/bf_switchd <<'END'
#!/bin/sh
python3 -c 'import json; ports = {p["device_port"]: p["if"] for p in json.load(open("ports.json"))["PortToIf"]}
ports = {port: name for port, name in ports.items() if int(open(f"/sys/class/net/{name}/flags").read(), 16) & 1}
print(json.dumps({"version": 1, "interfaces": ports}))' >interfaces.json
exec /opt/distcache/current/bin/python -m distcache.deploy.node.switch "$1" "$2" 32768 128 "127.0.0.1:$3" interfaces.json
END
# The machine shares our kernel, whose huge pages it must not set.
cat >/usr/local/sbin/sysctl <<'END'
#!/bin/sh
[ "$*" = "-n vm.nr_hugepages" ] && echo 196
END
chmod +x $sde/*.sh $sde/install/bin/* /usr/local/sbin/sysctl
