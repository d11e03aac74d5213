version: 1
description: a cable from a rack to a spine is pulled
needs: {spines: 2, remote_racks: 1}
faults:
  - kind: link
    victim: $rack/$spine
    duration: 3s
    during:
      - detected
      - remapped
      - {check: served, recovery: true}
      - {check: served, since: remapped, name: traffic takes other paths}
      - {check: no-failures, since: remapped, name: no request to a hot key fails on the other paths}
    after: [refilled]
