groups:
  - name: coredns-deleg
    rules:
      - alert: DelegZoneDoesNotLoad
        expr: coredns_delegmetrics_zone_load_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.zone }} is served from its last good version. The log has the file, line and cause."
      - alert: DelegSignaturesExpireSoon
        expr: coredns_delegmetrics_zone_signature_expiry_timestamp_seconds - time() < 3 * 86400
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "A signature in {{ $labels.zone }} expires within three days."
      - alert: DelegClientsTurnedAway
        expr: |
          sum by (zone) (rate(coredns_delegmetrics_turned_away_total[30m]))
            / sum by (zone) (rate(coredns_delegmetrics_queries_total[30m])) > 0.001
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Resolvers without DELEG cannot reach children of {{ $labels.zone }}. The report names the delegations."
      - alert: DelegDowngradeRefused
        expr: increase(coredns_delegmetrics_downgrades_refused_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Replies hid a signed {{ $labels.mechanism }} delegation: an attack, a middlebox, or an unaware server of an ADT zone."
      - alert: DelegValidationFailing
        expr: |
          sum by (instance) (rate(coredns_delegmetrics_validations_total{result="bogus"}[10m]))
            / sum by (instance) (rate(coredns_delegmetrics_validations_total[10m])) > 0.05
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Over 5 % of answers are bogus. Check the clock, the trust anchors, and that upstreams pass DNSSEC records."
      - alert: DelegResolverOverloaded
        expr: rate(coredns_delegmetrics_limits_hit_total{limit="inflight"}[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The resolver refuses new work at its limit of resolutions in flight."
