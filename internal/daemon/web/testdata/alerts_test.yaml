# promtool's tests of the alert rules. Each rule is held against series that must
# raise it and, in the job lwm2m-sms-well, against series that must not.
rule_files: [../../../../docs/examples/alerts.yaml]
tests:
  - name: a gateway or its store is away for longer than a restart
    interval: 1m
    input_series:
      - {series: 'up{job="lwm2m-sms", instance="a"}', values: 0x10}
      - {series: 'up{job="lwm2m-sms-well", instance="b"}', values: 1 1 1 1 0 1}
      - {series: 'up{job="other", instance="c"}', values: 0x10}
      - {series: 'lwm2m_sms_store_up{job="lwm2m-sms", instance="d"}', values: 0x10}
      - {series: 'lwm2m_sms_store_up{job="lwm2m-sms-well", instance="b"}', values: 1x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: Lwm2mSmsDown}
      - eval_time: 4m
        alertname: Lwm2mSmsDown
        exp_alerts:
          - exp_labels: {severity: critical, job: lwm2m-sms, instance: a}
            exp_annotations: {summary: "a does not answer Prometheus."}
      - eval_time: 4m
        alertname: Lwm2mSmsStoreDown
        exp_alerts:
          - exp_labels: {severity: critical, job: lwm2m-sms, instance: d}
            exp_annotations: {summary: "d cannot use its store. Its /readyz gives the cause."}
  - name: one bearer fails, and later the last
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_bearer_up{job="lwm2m-sms", instance="a", bearer="north"}', values: 0x30}
      - {series: 'lwm2m_sms_bearer_up{job="lwm2m-sms", instance="b", bearer="south"}', values: 1x15 0x14}
      - {series: 'lwm2m_sms_bearer_up{job="lwm2m-sms-well", bearer="at"}', values: 1x30}
    alert_rule_test:
      - eval_time: 12m
        alertname: Lwm2mSmsBearerDown
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms, instance: a, bearer: north}
            exp_annotations: {summary: "The bearer north cannot send. Others can."}
      - {eval_time: 12m, alertname: Lwm2mSmsCannotSend}
      - {eval_time: 25m, alertname: Lwm2mSmsBearerDown}
      - eval_time: 25m
        alertname: Lwm2mSmsCannotSend
        exp_alerts:
          - exp_labels: {severity: critical, job: lwm2m-sms}
            exp_annotations: {summary: "No bearer can send. lwm2m-sms status gives each one's fault."}
  - name: most sends fail, and more than a few
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_parts_total{job="lwm2m-sms", bearer="smpp", outcome="rejected"}', values: 0+2x40}
      - {series: 'lwm2m_sms_parts_total{job="lwm2m-sms", bearer="smpp", outcome="sent"}', values: 0+1x40}
      - {series: 'lwm2m_sms_parts_total{job="lwm2m-sms-well", bearer="busy", outcome="retry"}', values: 0+2x40}
      - {series: 'lwm2m_sms_parts_total{job="lwm2m-sms-well", bearer="busy", outcome="sent"}', values: 0+9x40}
      - {series: 'lwm2m_sms_parts_total{job="lwm2m-sms-well", bearer="idle", outcome="rejected"}', values: 0x20 1x20}
      - {series: 'lwm2m_sms_parts_total{job="lwm2m-sms-well", bearer="idle", outcome="sent"}', values: 0x40}
    alert_rule_test:
      - eval_time: 40m
        alertname: Lwm2mSmsSendsFail
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms, bearer: smpp}
            exp_annotations: {summary: "Most sends on the bearer smpp fail."}
  - name: a budget that two instances share runs out
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_budget_used_parts{job="lwm2m-sms", instance="a", prefix="all"}', values: 80 90 100}
      - {series: 'lwm2m_sms_budget_limit_parts{job="lwm2m-sms", instance="a", prefix="all"}', values: 100x2}
      - {series: 'lwm2m_sms_budget_used_parts{job="lwm2m-sms", instance="b", prefix="all"}', values: 80 90 100}
      - {series: 'lwm2m_sms_budget_limit_parts{job="lwm2m-sms", instance="b", prefix="all"}', values: 100x2}
      - {series: 'lwm2m_sms_budget_used_parts{job="lwm2m-sms-well", prefix="all"}', values: 9000x2}
    alert_rule_test:
      - {eval_time: 0m, alertname: Lwm2mSmsBudgetNearlySpent}
      - eval_time: 1m
        alertname: Lwm2mSmsBudgetNearlySpent
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms, prefix: all}
            exp_annotations: {summary: "90% of the budget for all is spent."}
      - {eval_time: 1m, alertname: Lwm2mSmsBudgetSpent}
      - {eval_time: 2m, alertname: Lwm2mSmsBudgetNearlySpent}
      - eval_time: 2m
        alertname: Lwm2mSmsBudgetSpent
        exp_alerts:
          - exp_labels: {severity: critical, job: lwm2m-sms, prefix: all}
            exp_annotations: {summary: "The budget for all is spent, and further SMS are held."}
  - name: the month's budget runs out
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_budget_month_used_parts{job="lwm2m-sms"}', values: 80 90 100}
      - {series: 'lwm2m_sms_budget_month_limit_parts{job="lwm2m-sms"}', values: 100x2}
      - {series: 'lwm2m_sms_budget_month_used_parts{job="lwm2m-sms-well"}', values: 9000x2}
    alert_rule_test:
      - {eval_time: 0m, alertname: Lwm2mSmsMonthBudgetNearlySpent}
      - eval_time: 1m
        alertname: Lwm2mSmsMonthBudgetNearlySpent
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms}
            exp_annotations: {summary: "90% of the month's budget is spent."}
      - {eval_time: 1m, alertname: Lwm2mSmsMonthBudgetSpent}
      - eval_time: 2m
        alertname: Lwm2mSmsMonthBudgetSpent
        exp_alerts:
          - exp_labels: {severity: critical, job: lwm2m-sms}
            exp_annotations: {summary: "The month's budget is spent, and further SMS are held."}
  - name: wake-ups fail, and those that nobody awaited do not hide it
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_wakeups_total{job="lwm2m-sms", outcome="failed"}', values: 0+1x40}
      - {series: 'lwm2m_sms_wakeups_total{job="lwm2m-sms", outcome="heard"}', values: 0+4x40}
      - {series: 'lwm2m_sms_wakeups_total{job="lwm2m-sms", outcome="not_awaited"}', values: 0+99x40}
      - {series: 'lwm2m_sms_wakeups_total{job="lwm2m-sms-well", outcome="failed"}', values: 0 1x39}
      - {series: 'lwm2m_sms_wakeups_total{job="lwm2m-sms-well", outcome="heard"}', values: 0 2x39}
    alert_rule_test:
      - eval_time: 40m
        alertname: Lwm2mSmsWakeupsFail
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms}
            exp_annotations: {summary: "Over a tenth of the last 6 hours' wake-ups brought no word from the device."}
  - name: devices fail, and two instances count them once
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_devices{job="lwm2m-sms", instance="a", health="failing"}', values: 15x70}
      - {series: 'lwm2m_sms_devices{job="lwm2m-sms", instance="a", health="well"}', values: 85x70}
      - {series: 'lwm2m_sms_devices{job="lwm2m-sms", instance="b", health="failing"}', values: 15x70}
      - {series: 'lwm2m_sms_devices{job="lwm2m-sms", instance="b", health="well"}', values: 85x70}
      - {series: 'lwm2m_sms_devices{job="lwm2m-sms-well", health="failing"}', values: 5x70}
      - {series: 'lwm2m_sms_devices{job="lwm2m-sms-well", health="absent"}', values: 95x70}
    alert_rule_test:
      - {eval_time: 30m, alertname: Lwm2mSmsDevicesFail}
      - eval_time: 65m
        alertname: Lwm2mSmsDevicesFail
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms}
            exp_annotations: {summary: "Over a tenth of the devices are failing. lwm2m-sms devices list --health failing names them."}
  - name: SMS are forged now, not long ago
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_dropped_parts_total{job="lwm2m-sms", reason="security"}', values: 0+1x20}
      - {series: 'lwm2m_sms_dropped_parts_total{job="lwm2m-sms-well", reason="security"}', values: 500x20}
      - {series: 'lwm2m_sms_dropped_parts_total{job="lwm2m-sms-well", reason="stranger"}', values: 0+9x20}
    alert_rule_test:
      - eval_time: 20m
        alertname: Lwm2mSmsSecurityDrops
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms}
            exp_annotations: {summary: "Inbound SMS fail their security check. A key may be wrong, or a sender forged."}
  - name: a webhook keeps failing, and loses events
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_webhook_up{job="lwm2m-sms", webhook="ops"}', values: 0x10}
      - {series: 'lwm2m_sms_webhook_up{job="lwm2m-sms-well", webhook="ops"}', values: 0x5 1 0x3}
      - {series: 'lwm2m_sms_webhook_lost_events_total{job="lwm2m-sms", webhook="ops"}', values: 0x8 3 3}
      - {series: 'lwm2m_sms_webhook_lost_events_total{job="lwm2m-sms-well", webhook="ops"}', values: 7x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: Lwm2mSmsWebhookDown
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms, webhook: ops}
            exp_annotations: {summary: "Posts to the webhook ops fail."}
      - eval_time: 10m
        alertname: Lwm2mSmsWebhookLostEvents
        exp_alerts:
          - exp_labels: {severity: critical, job: lwm2m-sms, webhook: ops}
            exp_annotations: {summary: "Events passed their retention before the webhook ops took them."}
  - name: the timers keep failing
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_timers_up{job="lwm2m-sms", instance="a"}', values: 0x10}
      - {series: 'lwm2m_sms_timers_up{job="lwm2m-sms-well", instance="b"}', values: 1x8 0 0}
    alert_rule_test:
      - eval_time: 10m
        alertname: Lwm2mSmsTimersFail
        exp_alerts:
          - exp_labels: {severity: critical, job: lwm2m-sms, instance: a}
            exp_annotations: {summary: "The timers of a fail, so retries and deadlines wait."}
  - name: one consumer has stopped, and another is catching up
    interval: 1m
    input_series:
      - {series: 'lwm2m_sms_consumer_backlog_events{job="lwm2m-sms", consumer="leshan"}', values: 900+50x30}
      - {series: 'lwm2m_sms_consumer_backlog_events{job="lwm2m-sms-well", consumer="busy"}', values: 9000-50x30}
      - {series: 'lwm2m_sms_consumer_backlog_events{job="lwm2m-sms-well", consumer="idle"}', values: 3x30}
    alert_rule_test:
      - eval_time: 30m
        alertname: Lwm2mSmsConsumerStuck
        exp_alerts:
          - exp_labels: {severity: warning, job: lwm2m-sms, consumer: leshan}
            exp_annotations: {summary: "The consumer leshan falls behind. It will miss the events that pass their retention."}
