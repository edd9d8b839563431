groups:
  - name: tofstream
    rules:
      # The daemon has applied the hold time and the hysteresis, and gives the severity.
      - alert: TofstreamAlert
        expr: tofstream_alert_active == 1
        annotations:
          summary: "{{ $labels.instance }}: {{ $labels.alert }}{{ with $labels.subject }} ({{ . }}){{ end }}"

      # A fault with no critical alert of its own: that may be turned off, or the loop that raises it may hang.
      - alert: TofstreamCritical
        expr: tofstream_health == 2 unless on (instance) tofstream_alert_active{severity="critical"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}: its health is critical; the status page says why"

      # The rest is what a daemon cannot say of itself.
      - alert: TofstreamDown
        expr: up{job="tofstream"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }}: the daemon does not answer"

      - alert: TofstreamRestarting
        expr: changes(process_start_time_seconds{job="tofstream"}[30m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: the daemon keeps restarting"

      - alert: TofstreamLosingSpectra
        expr: increase(tofstream_spectra_lost_total{reason!="duplicate"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: spectra are lost ({{ $labels.reason }})"

      - alert: TofstreamLosingResults
        expr: increase(tofstream_sink_dropped_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: results never reach {{ $labels.sink }}"

      - alert: TofstreamClockWrong
        expr: abs(time() - tofstream_silence_seconds - tofstream_last_spectrum_timestamp_seconds) > 900
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: the spectra's time is over 15 minutes off"

      - alert: TofstreamDiskFilling
        expr: predict_linear(tofstream_disk_free_bytes[1d], 7 * 86400) < 0
        for: 6h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }}: the disk will be full within a week"
