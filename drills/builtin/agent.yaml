# No request waits for an agent, so what recovers is the spine's share of the caching.
version: 1
description: two agents are killed, then frozen
faults:
  - &kill
    kind: kill
    victim: [agent/$spine, agent/$rack]
    during:
      - detected
      - {check: remapped, recovery: true}
      - {check: served, since: remapped, name: requests go on without the agents}
    after:
      - {check: refilled, of: $spine}
  - {<<: *kill, kind: freeze}
objectives:
  failed_requests: 0
