# A driver that starts resets its chip. So a leaf's rack is down for a while at the restart, and not at the kill.
version: 1
description: a switch's driver dies, and its chip forwards on
needs: {spines: 2}
faults:
  - kind: kill
    victim: driver/$spine
    duration: 2s
    during:
      - detected
      - {check: remapped, recovery: true}
      - {check: served, since: remapped, name: requests go on without the spine}
      - no-failures
    after: [refilled]
  - kind: kill
    victim: driver/$server-leaf
    duration: 2s
    during:
      - detected
      - {check: served, since: detected, name: the leaf forwards on}
    after:
      - refilled
      - {check: served, since: refilled}
