# yaml-language-server: $schema=../scenario.schema.json
version: 1
description: a spine is drained twice, and its agent restarts meanwhile
needs: {spines: 2}
workload: {zipf: 0.99, keys: 1000, writes: 5%, rate: 500}
faults:
  - kind: drain
    victim: $spine
    start: 0s
    duration: 3s
    repeat: 2
    every: 6s
    during: [remapped]
  - {kind: kill, victim: agent/$spine, start: 1s, duration: 1s}
objectives:
  failed_requests: 0
  p99: 250ms
  throughput: 450
