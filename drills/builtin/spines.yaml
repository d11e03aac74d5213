version: 1
description: two spines lose power at once
needs: {spines: 3}
faults:
  - kind: power
    victim: [$spine, $second-spine]
    duration: 3s
    during:
      - detected
      - remapped
      - moved
      - {check: writes, name: writes resume, within: 2s}
      - {check: throughput, since: remapped, within: 5s}
      - {check: served, recovery: true}
    after: [refilled]
