# promtool test rules rules-test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: 'tofstream_health{instance="a"}'
        values: 1 2x5
      - series: 'tofstream_health{instance="told"}'
        values: 1 2x5
      - series: 'tofstream_alert_active{instance="told", alert="no_data", severity="critical"}'
        values: 0 1x5
    alert_rule_test:
      - {alertname: TofstreamCritical, eval_time: 2m}
      - alertname: TofstreamCritical
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "a: its health is critical; the status page says why"}

  - interval: 1m
    input_series:
      - series: 'tofstream_alert_active{instance="a", alert="sink_down", subject="mqtt", severity="warning"}'
        values: 0 0 1 1 0
    alert_rule_test:
      - {alertname: TofstreamAlert, eval_time: 1m}
      - {alertname: TofstreamAlert, eval_time: 4m}
      - alertname: TofstreamAlert
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: a, alert: sink_down, subject: mqtt, severity: warning}
            exp_annotations: {summary: "a: sink_down (mqtt)"}

  - interval: 1m
    input_series:
      - series: 'up{instance="a", job="tofstream"}'
        values: 1 0 1 0 0 0 1
    alert_rule_test:
      - {alertname: TofstreamDown, eval_time: 1m}
      - {alertname: TofstreamDown, eval_time: 6m}
      - alertname: TofstreamDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: a, job: tofstream, severity: critical}
            exp_annotations: {summary: "a: the daemon does not answer"}

  - interval: 1m
    input_series:
      - series: 'process_start_time_seconds{instance="a", job="tofstream"}'
        values: 1 2 3 4x60
    alert_rule_test:
      - {alertname: TofstreamRestarting, eval_time: 2m}
      - {alertname: TofstreamRestarting, eval_time: 40m}
      - alertname: TofstreamRestarting
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, job: tofstream, severity: warning}
            exp_annotations: {summary: "a: the daemon keeps restarting"}

  - interval: 1m
    input_series:
      - series: 'tofstream_spectra_lost_total{instance="a", reason="gap"}'
        values: 0 0 0 5x30
      - series: 'tofstream_spectra_lost_total{instance="a", reason="duplicate"}'
        values: 0+1x30
    alert_rule_test:
      - {alertname: TofstreamLosingSpectra, eval_time: 2m}
      - {alertname: TofstreamLosingSpectra, eval_time: 25m}
      - alertname: TofstreamLosingSpectra
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, reason: gap, severity: warning}
            exp_annotations: {summary: "a: spectra are lost (gap)"}

  - interval: 1m
    input_series:
      - series: 'tofstream_sink_dropped_total{instance="a", sink="archive"}'
        values: 0 0 0 5x30
    alert_rule_test:
      - {alertname: TofstreamLosingResults, eval_time: 2m}
      - {alertname: TofstreamLosingResults, eval_time: 25m}
      - alertname: TofstreamLosingResults
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, sink: archive, severity: warning}
            exp_annotations: {summary: "a: results never reach archive"}

  - interval: 1m
    input_series:
      - series: 'tofstream_last_spectrum_timestamp_seconds{instance="a"}'
        values: 0+60x59 7200+60x60
      - series: 'tofstream_silence_seconds{instance="a"}'
        values: 0x120
      - series: 'tofstream_last_spectrum_timestamp_seconds{instance="silent"}'
        values: 0x120
      - series: 'tofstream_silence_seconds{instance="silent"}'
        values: 0+60x120
    alert_rule_test:
      - {alertname: TofstreamClockWrong, eval_time: 59m}
      - alertname: TofstreamClockWrong
        eval_time: 100m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a: the spectra's time is over 15 minutes off"}

  - interval: 4m
    input_series:
      - series: 'tofstream_disk_free_bytes{instance="a"}'
        values: 100000-100x200
      - series: 'tofstream_disk_free_bytes{instance="roomy"}'
        values: 100000-1x200
    alert_rule_test:
      - {alertname: TofstreamDiskFilling, eval_time: 1h}
      - alertname: TofstreamDiskFilling
        eval_time: 8h
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a: the disk will be full within a week"}
