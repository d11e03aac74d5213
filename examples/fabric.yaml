# yaml-language-server: $schema=topology.schema.json
# A leaf-spine fabric: two spines, two racks of two servers, a client rack, and three controllers.
version: 1
mechanism: adaptive
cache_size: 4096
partition: consistency  # writes wait rather than let a read be stale
durability: always      # a write is on its server's disk before it is acknowledged
maxmemory: 8gb          # for each Redis that the deployment runs; a full one refuses writes

spines:
  - {name: spine1, ssh: admin@192.0.2.1}
  - {name: spine2, ssh: admin@192.0.2.2, python: /usr/local/bin/python3.11}  # if its python3 is too old

leaves:
  - name: rack1
    ssh: admin@192.0.2.3
    uplinks:  # a leaf needs one to every spine
      - {spine: spine1, port: 31/0, spine_port: 1/0, speed: 100G, fec: rs}
      - {spine: spine2, port: 32/0, spine_port: 1/0, speed: 100G, fec: rs}
    servers:  # a server's name decides which keys it holds: never change it
      - {name: db1, ssh: admin@192.0.2.11, interface: eth1, port: 1/0, speed: 25G, fec: rs}
      - {name: db2, ssh: admin@192.0.2.12, interface: eth1, port: 1/1, speed: 25G, fec: rs}
  - name: rack2
    ssh: admin@192.0.2.4
    uplinks:
      - {spine: spine1, port: 31/0, spine_port: 2/0, speed: 100G, fec: rs}
      - {spine: spine2, port: 32/0, spine_port: 2/0, speed: 100G, fec: rs}
    servers:
      - {name: db3, ssh: admin@192.0.2.13, interface: eth1, port: 1/0, speed: 25G, fec: rs}
      - name: db4
        ssh: admin@192.0.2.14
        interface: eth1
        port: 1/1
        speed: 25G
        fec: rs
        store: redis://127.0.0.1:6379  # a Redis of your own, in place of one that the deployment runs
  - name: edge
    ssh: admin@192.0.2.5
    uplinks:
      - {spine: spine1, port: 31/0, spine_port: 3/0, speed: 100G, fec: rs}
      - {spine: spine2, port: 32/0, spine_port: 3/0, speed: 100G, fec: rs}
    clients:
      - {name: app1, ssh: admin@192.0.2.21, interface: eth1, port: 1/0, speed: 25G, fec: rs}

# The controllers' machines need etcd. Without this list, the first server's machine runs a single controller.
controllers:
  - {ssh: admin@192.0.2.11}
  - {ssh: admin@192.0.2.13}
  - {ssh: admin@192.0.2.21}
