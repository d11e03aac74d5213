# yaml-language-server: $schema=topology.schema.json
# A cluster of software switches on three Linux machines, with no Tofino and no SDE. Replace the three hosts,
# each wherever it appears, and run:
#   distcache deploy software.yaml
#
# Each machine needs Python 3.10 or later, and a user with an SSH key and sudo without a password. Besides the
# network that carries SSH, they need these four links, which may be cables or virtual ones, with an MTU of 9000.
# The deployment configures the interfaces, so leave them without addresses. Rename them here if yours differ.
#
#   192.0.2.1 (leaf)    eth1 ---- eth1  192.0.2.2 (server)
#                       eth2 ---- eth2  192.0.2.2 (spine1)
#                       eth3 ---- eth1  192.0.2.3 (client)
#                       eth4 ---- eth2  192.0.2.3 (spine2)
version: 1
deploy:
  backend: software
  # wheels: wheels  # without a package index: a folder that `distcache wheels` has filled
# A software switch can share a machine with a host. With two spines, one serves while the other restarts.
spines:
  - {name: spine1, ssh: admin@192.0.2.2}
  - {name: spine2, ssh: admin@192.0.2.3}
leaves:
  - name: leaf
    ssh: admin@192.0.2.1
    uplinks:
      - {spine: spine1, leaf_interface: eth2, spine_interface: eth2}
      - {spine: spine2, leaf_interface: eth4, spine_interface: eth2}
    # `interface` is the host's end of its link, and `leaf_interface` the leaf's.
    servers:
      - {name: server, ssh: admin@192.0.2.2, interface: eth1, leaf_interface: eth1}
    # Applications run on this machine. Try: /opt/distcache/bin/distcache set greeting hello
    clients:
      - {name: client, ssh: admin@192.0.2.3, interface: eth1, leaf_interface: eth3}
controllers:
  - {ssh: admin@192.0.2.1}
