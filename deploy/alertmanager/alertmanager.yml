# Replace the addresses, and delete the receiver that you do not need. Check it with: amtool check-config FILE
global:
  smtp_smarthost: mail.example.org:587
  smtp_from: tofstream@example.org
  smtp_auth_username: tofstream@example.org
  smtp_auth_password_file: /etc/prometheus/smtp-password
  smtp_require_tls: true

route:
  receiver: mail
  group_by: [instance]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 24h
  routes:
    - receiver: webhook
      continue: true
    - receiver: mail
      matchers: [severity="critical"]
      repeat_interval: 4h
    - receiver: mail

receivers:
  - name: mail
    email_configs:
      - to: technician@example.org
        send_resolved: true
        headers:
          Subject: "tofstream {{ .GroupLabels.instance }}: {{ .Alerts.Firing | len }} raised, {{ .Alerts.Resolved | len }} cleared"
  - name: webhook
    webhook_configs:
      - url: http://127.0.0.1:5001/tofstream
        send_resolved: true
