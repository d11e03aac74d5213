# The controller can neither empty the spine nor turn the client leaf away from it. With tunnels it need
# not, as that leaf's lease runs out.
version: 1
description: a spine is cut off from all but a client leaf
needs: {spines: 2, remote_racks: 1}
faults:
  - name: the partition
    kind: link
    victim: $racks/$spine
    along_with:
      - {kind: freeze, victim: [agent/$spine, agent/$client-leaf]}
    during:
      - detected
      - {when: cables, check: spine-answers, name: the client leaf still reads from the spine}
      - {when: &blocks [cables, consistency], check: writes-fail, name: the affected writes time out}
      - {when: *blocks, check: writes-blocked, since: writes-fail, name: the affected writes stay blocked}
      - {when: *blocks, check: not-given-up, since: writes-blocked}
      - {when: [cables, availability], check: warned}
      - {when: availability, check: writes, keys: victim, name: the affected writes go on}
      - {when: availability, check: served, since: writes, keys: victim, name: their reads go on too}
      - {when: &fences [tunnels, consistency], check: bypassed, name: the client leaf's lease runs out}
      - {when: *fences, check: served, keys: victim, name: the affected keys are read and written}
    after:
      - {check: served, recovery: true}
      - refilled
