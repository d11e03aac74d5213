version: 1
description: a rack's leaf loses power
needs: {racks: 2}
faults:
  - kind: power
    victim: $rack
    during:
      - detected
      - {check: served, keys: others, name: other racks go on}
      - {check: writes-fail, name: writes to the rack fail}
      - {check: no-failures, keys: others, name: no request to another rack's hot keys fails}
    after: [refilled]
