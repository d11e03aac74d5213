#!/bin/sh
# Makes /opt/bf-sde-0 on a test's machine: scripts with the SDE's names and options, which start the software
# switch. It tests what a deployment does around an SDE, and nothing of a real one. The compiler comes on stdin.
set -eu
sde=/opt/bf-sde-0
mkdir -p $sde/install/bin
{ echo '#!/usr/bin/python3'; cat; } >$sde/install/bin/bf-p4c
cat >$sde/run_tofino_model.sh <<'END'
#!/bin/sh
exec sleep infinity
END
cat >$sde/run_switchd.sh <<'END'
#!/bin/sh
set -eu
[ "$1 $3 $5 $7 $8 $9" = "-p -c --arch --server-listen-local-only -- --background" ] && [ -f "$4" ]
python3 -c 'import json; ports = {p["device_port"]: p["if"] for p in json.load(open("ports.json"))["PortToIf"]}
print(json.dumps({"version": 1, "interfaces": ports}))' >interfaces.json
exec /opt/distcache/current/bin/python -m distcache.deploy.node.switch "$2" "$6" 32768 128 127.0.0.1:50052 interfaces.json
END
chmod +x $sde/*.sh $sde/install/bin/bf-p4c
