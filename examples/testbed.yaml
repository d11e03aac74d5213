# yaml-language-server: $schema=topology.schema.json
# The paper's testbed: two Tofino switches and two machines. Fill in the hosts and ports, and run:
#   distcache deploy testbed.yaml
# Unchanged, it runs on software switches, with `distcache lab up` or `distcache eval ... --testbed`.
version: 1
deploy:
  backend: hardware
  # sde: /opt/bf-sde-9.13.4  # detected if left out
spines:
  - {name: spines, ssh: admin@192.0.2.1}  # the user needs sudo without a password
leaves:
  - name: leaves
    ssh: admin@192.0.2.2
    # A port is connector/lane on the front panel. Speed and FEC must be those of the other end.
    uplinks:
      - {spine: spines, port: 1/0, spine_port: 1/0, speed: 25G}
    # `interface` is the machine's end of that cable. The deployment gives it an address, a MAC and routes.
    servers:
      - {name: server, ssh: admin@192.0.2.11, interface: eth1, port: 9/0, speed: 40G}
    clients:
      - {name: client, ssh: admin@192.0.2.21, interface: eth1, port: 10/0, speed: 40G}

# One switch plays every spine, and the other every leaf. Keep to the ports of one pipe.
testbed:
  # A lab or a deployment runs spine1 to spine3, rack1, rack2 and the client leaf `edge`, which is enough for the
  # drills. The server machine runs a server in each rack. Decide before you deploy: this cannot be changed later.
  virtual: {spines: 3, racks: 2}
  # The rest is for experiments. A Tofino 1 port has queues for 7 virtual switches, so 32 racks need five cables.
  more_cables:
    - {port: 1/1, spine_port: 1/1, speed: 25G}
    - {port: 1/2, spine_port: 1/2, speed: 25G}
    - {port: 1/3, spine_port: 1/3, speed: 25G}
    - {port: 2/0, spine_port: 2/0, speed: 25G}
  # `distcache eval ... --on testbed.yaml` needs this. It opens BF Runtime to the management network, and
  # the client machine plays the servers too, on a second cable.
  # hardware:
  #   spine_bfrt: 192.0.2.1:50052
  #   leaf_bfrt: 192.0.2.2:50052
  #   client_interface: eth1
  #   server_interface: eth2
  #   server_port: 11/0
