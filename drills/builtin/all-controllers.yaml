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
      - new-key-cached
    after:
      - {check: new-leader, recovery: true}
objectives:
  failed_requests: 0
