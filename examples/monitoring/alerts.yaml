# Prometheus alerting rules for a DistCache cluster. docs/runbook.md says what to do about each failure.
groups:
  - name: distcache
    rules:
      - alert: DistCacheDaemonDown
        expr: up{job="distcache"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The {{ $labels.role }} of {{ $labels.node }} does not answer."}
      - alert: DistCacheNotServing
        expr: distcache_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The {{ $labels.role }} of {{ $labels.node }} does not serve; its /health says why."}
      - alert: DistCacheNoLeader
        expr: absent(distcache_controller_leader == 1)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No controller is the leader. Requests are still served, but no failure is handled."}
      - alert: DistCacheNotWhole
        expr: distcache_controller_concerns > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The cluster is not healthy; `distcache switch status` lists the concerns."}
      - alert: DistCacheShedding
        expr: sum by (node, reason) (rate(distcache_shim_shed_total[1m])) > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The shim of {{ $labels.node }} is overloaded, and sheds {{ $labels.reason }}."}
      - alert: DistCacheSlowCoherence
        expr: rate(distcache_shim_resends_total[1m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Coherence packets of {{ $labels.node }} are being lost, which slows its writes."}
      - alert: DistCacheImbalance
        expr: >-
          rate(distcache_shim_datagrams_total[1m]) > 1000
          and rate(distcache_shim_datagrams_total[1m]) > 3
          * (scalar(sum(rate(distcache_shim_datagrams_total[1m]))) - rate(distcache_shim_datagrams_total[1m]))
          / (scalar(count(rate(distcache_shim_datagrams_total[1m]))) - 1)
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} has over three times the others' mean load; see `distcache top`."}
      - alert: DistCacheForbiddenPackets
        expr: rate(distcache_agent_dropped_total{reason="forbidden"}[1m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} drops packets that their port's role forbids; check the cables."}
