version: 1
description: every controller is killed
faults:
  # The duration is longer than a client's timeout, so that a request which hangs shows as failed.
  - kind: kill
    victim: controller/$controllers
    duration: 4s
    during:
      - detected
      - {check: served, name: requests go on}
      - {when: cables, check: new-key-cached}
      # With tunnels the client leaves' leases run out, and the lower layer serves alone.
      - {when: tunnels, check: bypassed, keys: all}
      - {when: tunnels, check: new-key-cached, of: $racks}
    after:
      - {check: new-leader, recovery: true}
      - {when: tunnels, check: balanced, since: new-leader}
objectives:
  failed_requests: 0
