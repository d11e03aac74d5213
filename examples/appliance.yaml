# yaml-language-server: $schema=topology.schema.json
# Cache nodes on ordinary servers, with a Tofino beside the network as one of the upper nodes. In a lab, the
# software switch runs the Tofino's program:
#   distcache lab up appliance.yaml
#
# The chip cannot authenticate its traffic. Before you deploy this, see what the network must fence, in
# docs/cache-nodes.md.
version: 1
links: tunnels

spines:
  - name: chip
    tunnel: 192.0.2.2:7900  # the address of its port; a lab uses loopback instead
    appliance: {port: 1/0, speed: 100G, fec: rs, gateway_mac: "02:00:00:00:00:01"}
  - name: upper2

leaves:
  - {name: lower1, servers: [{name: db1}]}
  - {name: lower2, servers: [{name: db2}]}
  - {name: edge, clients: [{name: operator}]}
