version: 1
description: a Redis master is killed, and Sentinels replace it
lab: {sentinels: true}
faults:
  - kind: kill
    victim: master/$server
    during:
      - detected
      - {check: dropped, name: the switches have dropped its copies}
      - promoted
      - {check: writes, keys: victim, since: promoted, within: 2s, name: the shim writes to the new master}
      - {check: served, recovery: true}
      - {check: stays-dropped, since: served, name: no copy from the old master is left after the fail-over}
      - {check: cached, since: stays-dropped}
      - {check: no-failures, keys: others, name: no request to another server's hot keys fails}
