groups:
  - name: post-runtime
    rules:
      - alert: PostNoServerReady
        expr: absent(post_ready == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No server takes clients. Look at the pods' logs.
      - alert: PostServerFailing
        expr: increase(post_refusals_total{reason="fault"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} failed while serving. Its log has the cause."
      - alert: PostClientsTurnedAway
        expr: sum(rate(post_refusals_total{reason=~"busy|memory_busy|public_busy"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Clients hear "busy". Add pods, or raise limits.connections and the memory.
      - alert: PostRequestsUnfinished
        expr: sum(rate(post_requests_total{outcome!="completed"}[15m])) / sum(rate(post_requests_total[15m])) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over a fifth of requests do not finish. Look at the refusals by reason.
      - alert: PostAccessDenied
        expr: sum(increase(post_refusals_total{reason=~"token|tls"}[10m])) > 20
        labels: {severity: warning}
        annotations:
          summary: Many clients fail TLS or have a wrong token. Check the certificate's date.
