# The default lab: 4 spines, 4 racks of 4 servers, and a client rack.
version: 1
cache_size: 256  # keys in each switch
spines: 4
leaves:
  - {name: rack1, servers: 4}
  - {name: rack2, servers: 4}
  - {name: rack3, servers: 4}
  - {name: rack4, servers: 4}
  - {name: edge, clients: 1}
