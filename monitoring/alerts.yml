# Alert rules for Prometheus. They expect the scrape job to be called "portway".
groups:
  - name: portway
    rules:
      - alert: PortwayDown
        expr: up{job="portway"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: PortwayHasNoTable
        expr: portway_generation == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no table, and answers every call with 503."

      # Make this a little longer than the time between your deltas.
      - alert: PortwayDataIsStale
        expr: time() - portway_generation_time_seconds > 26 * 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The table on {{ $labels.instance }} has not changed for over 26 hours."

      - alert: PortwayRefusedADelta
        expr: portway_alarm{alarm="refused_delta"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has refused a file in incoming/, which holds back later ones."

      - alert: PortwayFeedNeedsAttention
        expr: portway_feed_state{state!="ok"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Feed {{ $labels.feed }} on {{ $labels.instance }} is {{ $labels.state }}; `portway status` says why."

      - alert: PortwayAlarm
        expr: portway_alarm{alarm!~"refused_delta|route_down|feed_.*"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has raised {{ $labels.alarm }}; `portway status` says why."

      # These are peers' requests that got no answer. Strangers and rubbish are left out.
      - alert: PortwayDropsRequests
        expr: rate(portway_drops_total{reason=~"kernel|queue_full|answer_too_large"}[5m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is dropping packets: {{ $labels.reason }}."

      - alert: PortwayIsOverloaded
        expr: rate(portway_outcomes_total{outcome="overloaded"}[5m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is refusing calls for want of time or memory."

      - alert: PortwayRouteIsDown
        expr: portway_alarm{alarm="route_down"} == 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "A route on {{ $labels.instance }} has no next hop that is up; `portway status` names it."

      # These are the calls that the router ended with its own 408 or 500.
      - alert: PortwayFailsCalls
        expr: >
          sum without (event) (rate(portway_proxy_events_total{event=~"timed_out|no_next_hop"}[5m]))
          > 0.05 * sum without (event) (rate(portway_proxy_events_total{event=~"served|refused"}[5m]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the requests that {{ $labels.instance }} proxies find no next hop that takes them."

      - alert: PortwayPeerIsDead
        expr: max without (address) (portway_next_hop_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No address of peer {{ $labels.peer }} is in service for {{ $labels.instance }}."

      - alert: PortwayDipSourceIsDown
        expr: portway_dip_source_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gets no answers from {{ $labels.source }}."

      - alert: PortwayDropsCallRecords
        expr: rate(portway_call_records_total{result="dropped"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its call records fast enough, or at all."
