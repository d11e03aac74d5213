version: 1
description: the clients' leaf loses power
faults:
  - kind: power
    victim: $client-leaf
    during:
      - detected
      - {check: writes-fail, keys: all, name: its clients get errors}
    after:
      - {check: served, recovery: true}
      - {check: balanced, since: served}
