# Prometheus alert rules for lwm2m-sms. Name this file under rule_files in prometheus.yml.
#
# They expect one scrape job for each store, with a name that starts with lwm2m-sms.
# Instances that share a store all report its budgets, queue and devices, so those
# rules take the maximum within a job, and fire once.
groups:
  - name: lwm2m-sms
    rules:
      - alert: Lwm2mSmsDown
        expr: up{job=~"lwm2m-sms.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: Lwm2mSmsStoreDown
        expr: lwm2m_sms_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its store. Its /readyz gives the cause."

      - alert: Lwm2mSmsTimersFail
        expr: lwm2m_sms_timers_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The timers of {{ $labels.instance }} fail, so retries and deadlines wait."

      - alert: Lwm2mSmsCannotSend
        expr: max by (job) (lwm2m_sms_bearer_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No bearer can send. lwm2m-sms status gives each one's fault."

      - alert: Lwm2mSmsBearerDown
        expr: lwm2m_sms_bearer_up == 0 and on (job) max by (job) (lwm2m_sms_bearer_up) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The bearer {{ $labels.bearer }} cannot send. Others can."

      - alert: Lwm2mSmsSendsFail
        expr: |
          sum by (job, bearer) (increase(lwm2m_sms_parts_total{outcome=~"retry|rejected|unknown"}[30m])) >= 10
          and
          sum by (job, bearer) (increase(lwm2m_sms_parts_total{outcome=~"retry|rejected|unknown"}[30m]))
            > sum by (job, bearer) (increase(lwm2m_sms_parts_total{outcome="sent"}[30m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most sends on the bearer {{ $labels.bearer }} fail."

      - alert: Lwm2mSmsBudgetNearlySpent
        expr: max without (instance) (lwm2m_sms_budget_used_parts / lwm2m_sms_budget_limit_parts) > 0.8 < 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the budget for {{ $labels.prefix }} is spent."

      - alert: Lwm2mSmsBudgetSpent
        expr: max without (instance) (lwm2m_sms_budget_used_parts / lwm2m_sms_budget_limit_parts) >= 1
        labels: {severity: critical}
        annotations:
          summary: "The budget for {{ $labels.prefix }} is spent, and further SMS are held."

      - alert: Lwm2mSmsMonthBudgetNearlySpent
        expr: max by (job) (lwm2m_sms_budget_month_used_parts / lwm2m_sms_budget_month_limit_parts) > 0.8 < 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the month's budget is spent."

      - alert: Lwm2mSmsMonthBudgetSpent
        expr: max by (job) (lwm2m_sms_budget_month_used_parts / lwm2m_sms_budget_month_limit_parts) >= 1
        labels: {severity: critical}
        annotations:
          summary: "The month's budget is spent, and further SMS are held."

      - alert: Lwm2mSmsWakeupsFail
        expr: |
          sum by (job) (increase(lwm2m_sms_wakeups_total{outcome="failed"}[6h]))
            / (sum by (job) (increase(lwm2m_sms_wakeups_total{outcome=~"heard|failed"}[6h])) >= 20) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the last 6 hours' wake-ups brought no word from the device."

      - alert: Lwm2mSmsDevicesFail
        expr: |
          max by (job) (lwm2m_sms_devices{health="failing"})
            / sum by (job) (max by (job, health) (lwm2m_sms_devices)) > 0.1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the devices are failing. lwm2m-sms devices list --health failing names them."

      - alert: Lwm2mSmsSecurityDrops
        expr: max by (job) (increase(lwm2m_sms_dropped_parts_total{reason="security"}[1h])) >= 10
        labels: {severity: warning}
        annotations:
          summary: "Inbound SMS fail their security check. A key may be wrong, or a sender forged."

      - alert: Lwm2mSmsWebhookDown
        expr: max by (job, webhook) (lwm2m_sms_webhook_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Posts to the webhook {{ $labels.webhook }} fail."

      - alert: Lwm2mSmsWebhookLostEvents
        expr: max by (job, webhook) (increase(lwm2m_sms_webhook_lost_events_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Events passed their retention before the webhook {{ $labels.webhook }} took them."

      - alert: Lwm2mSmsConsumerStuck
        # The backlog is large, and has not shrunk once in an hour.
        expr: |
          max by (job, consumer) (lwm2m_sms_consumer_backlog_events) > 1000
          and
          max by (job, consumer) (resets(lwm2m_sms_consumer_backlog_events[1h])) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The consumer {{ $labels.consumer }} falls behind. It will miss the events that pass their retention."
