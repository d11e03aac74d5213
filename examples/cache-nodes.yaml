# yaml-language-server: $schema=topology.schema.json
# Cache nodes on ordinary servers. Their links are tunnels over any routed network, so a machine needs one
# interface and no root. As it stands, this runs on one machine:
#   distcache lab up cache-nodes.yaml
#
# To deploy it, give every node its machine, as in {name: upper1, ssh: admin@192.0.2.1}, and run:
#   distcache deploy cache-nodes.yaml
# Nodes may share a machine.
version: 1
links: tunnels
cache_size: 1024  # keys in each node; a value may have 1,000 bytes

# The upper layer. With two nodes, one serves while the other is down.
spines:
  - {name: upper1}
  - {name: upper2}

leaves:
  # The lower layer. Each node caches the keys of its own servers. A server can have `store: redis://...`.
  - name: lower1
    servers:
      - {name: db1}
      - {name: db2}
  - name: lower2
    servers:
      - {name: db3}
      - {name: db4}
  # The client from which checks, drills and backups run. `distcache proxy` has a client leaf of its own, so
  # applications' machines are not listed.
  - name: edge
    clients:
      - {name: operator}
