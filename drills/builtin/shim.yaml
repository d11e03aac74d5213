version: 1
description: a shim is killed, then frozen
faults:
  - &kill
    kind: kill
    victim: shim/$server
    during:
      - detected
      - {check: writes-fail, name: writes to the server fail}
      - {check: no-failures, keys: others, name: no request to another server's hot keys fails}
    after:
      - {check: served, recovery: true}
      - cached
  - {<<: *kill, kind: freeze}
