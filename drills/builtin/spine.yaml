version: 1
description: a spine loses power
needs: {spines: 2}
faults:
  - kind: power
    victim: $spine
    duration: 3s
    during:
      - detected
      - remapped
      - moved
      - {check: writes, name: writes resume, within: 2s}
      - {check: throughput, since: remapped, within: 5s}
      - {check: served, recovery: true}
    after: [refilled]
