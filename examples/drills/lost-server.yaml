# yaml-language-server: $schema=../scenario.schema.json
version: 1
description: a server loses power, and then the leading controller freezes
faults:
  - kind: power
    victim: $server
    start: 0s
    duration: 4s
    during:
      - {check: detected, within: 3s}
      - {check: no-failures, keys: others}
    after: [cached]
  - {kind: freeze, victim: controller/$leader, start: 3s, duration: 3s}
objectives:
  recovery: 8s
