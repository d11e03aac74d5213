# yaml-language-server: $schema=../scenario.schema.json
version: 1
description: a spine loses power while a server's shim is down
needs: {spines: 2}
faults:
  - {kind: kill, victim: shim/$server, start: 0s, duration: 5s}
  - {kind: power, victim: $spine, start: 1s, duration: 6s}
objectives:
  detection: 4s
  recovery: 6s
  error_rate: 2%
