# yaml-language-server: $schema=../scenario.schema.json
version: 1
description: a cable delays frames, then loses them one way, then flaps
needs: {spines: 2, remote_racks: 1}
faults:
  - {kind: delay, victim: $rack/$spine, delay: 20ms, duration: 2s}
  - {kind: loss, victim: $spine/$rack, loss: 100%, duration: 3s}
  - {kind: flap, victim: $rack/$spine, period: 2s, duration: 4s}
objectives:
  recovery: 6s
  error_rate: 0.5%
