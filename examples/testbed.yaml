# The paper's testbed, for `distcache eval ... --testbed examples/testbed.yaml`: one switch plays every
# spine, and the other every leaf. Use the ports of one pipe on each.
version: 1
spines:
  - {name: spines}
leaves:
  - name: leaves
    uplinks:
      - {spine: spines, port: 1/0, spine_port: 1/0, speed: 25G}
    servers:
      - {port: 9/0, speed: 40G}
    clients:
      - {port: 10/0, speed: 40G}
testbed:
  # A Tofino 1 port has queues for 7 virtual switches, so 32 racks need five cables.
  more_cables:
    - {port: 1/1, spine_port: 1/1, speed: 25G}
    - {port: 1/2, spine_port: 1/2, speed: 25G}
    - {port: 1/3, spine_port: 1/3, speed: 25G}
    - {port: 2/0, spine_port: 2/0, speed: 25G}
  # Without this section, both are software switches.
  # hardware:
  #   spine_bfrt: 192.0.2.1:50052
  #   leaf_bfrt: 192.0.2.2:50052
  #   server_interface: eth1  # of this machine, cabled to 9/0
  #   client_interface: eth2  # of this machine, cabled to 10/0
