version: 1
description: a Redis is slow, frozen, restarted, then out of memory
faults:
  # The stall is shorter than a shim's timeout for its store.
  - kind: slow
    victim: $server
    delay: 1s
    duration: 1s
    during:
      - {check: served, keys: victim, name: a slow store's requests are answered late}
      - &others {check: no-failures, keys: others, name: no request to another server's hot keys fails}
    after: &return
      - {check: served, recovery: true}
      - cached
  - &freeze
    kind: freeze
    victim: store/$server
    during:
      - detected
      - dropped
      - {check: writes-fail, saying: Redis is unavailable, name: clients hear that Redis is unavailable}
      - *others
    after: *return
  - {<<: *freeze, kind: kill, name: the shutdown}
  - kind: full
    victim: $server
    duration: 1s
    during:
      - {check: writes-fail, saying: maxmemory, name: clients hear that Redis is full}
      - {check: reads, keys: victim, since: writes-fail, name: reads go on}
      - *others
    after: *return
