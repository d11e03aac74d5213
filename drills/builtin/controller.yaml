# A controller that is the only one is restarted at once.
version: 1
description: the leading controller is killed
lab: {controllers: 3}
faults:
  - kind: kill
    victim: controller/$leader
    during:
      - detected
      - {when: several-controllers, check: new-leader, within: 5s, recovery: true}
      - {when: several-controllers, check: followed}
    after:
      - {when: one-controller, check: new-leader, since: fault, within: 5s, recovery: true}
      - {when: one-controller, check: followed, since: fault}
objectives:
  failed_requests: 0
