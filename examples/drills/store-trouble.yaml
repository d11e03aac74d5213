# yaml-language-server: $schema=../scenario.schema.json
version: 1
description: a Redis is slow and then full, under a recorded trace
workload: {trace: shop.csv, rate: 300}
faults:
  - {kind: slow, victim: $server, delay: 100ms, duration: 3s}
  - kind: full
    victim: $server
    duration: 2s
    during:
      - {check: writes-fail, saying: maxmemory}
      - {check: no-failures, keys: others}
objectives:
  recovery: 3s
  error_rate: 5%
  p99: 500ms
