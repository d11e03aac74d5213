# yaml-language-server: $schema=topology.schema.json
# The local lab, as `distcache lab up` starts it when given no file. Change a copy, and run:
#   distcache lab up lab.yaml
version: 1
mechanism: distcache    # `adaptive` adds copies of the very hottest keys
coherence: store-first  # `two-phase` is the paper's protocol
cache_size: 256         # keys in each switch
spines: 4               # a number stands for that many entries with default settings
leaves:                 # each is cabled to every spine
  - {name: rack1, servers: 4}
  - {name: rack2, servers: 4}
  - {name: rack3, servers: 4}
  - {name: rack4, servers: 4}
  - {name: edge, clients: 1}
