# Run with: promtool test rules deploy/alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a healthy node, with a short burst of 503s, raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="gms", instance="a"}', values: 1x60}
      - {series: 'gms_database_up{instance="a"}', values: 1x60}
      - {series: 'gms_database_writable{instance="a"}', values: 1x60}
      - {series: 'gms_http_requests_total{instance="a", area="xcap", status="503"}', values: 0x10 9x50}
      - {series: 'gms_cleanups{instance="a", state="pending"}', values: 0x10 2x5 0x45}
      - {series: 'gms_cache_reads_total{instance="a", outcome="hit"}', values: 0+6000x60}
      - {series: 'gms_cache_reads_total{instance="a", outcome="miss"}', values: 0+120x60}
      - {series: 'gms_kms_keys_expiry_timestamp_seconds{instance="a"}', values: 2592000x60}
      - {series: 'gms_storage_key_usable{instance="a"}', values: 1x60}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[1h])
        eval_time: 60m
        exp_samples: []

  - name: each lasting fault raises its own alert
    interval: 1m
    input_series:
      - {series: 'up{job="gms", instance="gone"}', values: 0x60}
      - {series: 'gms_database_up{instance="cut-off"}', values: 0x60}
      - {series: 'gms_database_writable{instance="cut-off"}', values: 0x60}
      - {series: 'gms_database_up{instance="full"}', values: 1x60}
      - {series: 'gms_database_writable{instance="full"}', values: 0x60}
      - {series: 'gms_http_requests_total{instance="busy", area="xcap", status="503"}', values: 0+5x60}
      - {series: 'gms_http_requests_total{instance="busy", area="api", status="429"}', values: 0+5x60}
      - {series: 'gms_cleanups{instance="busy", state="pending"}', values: 1x60}
      - {series: 'gms_cleanups{instance="busy", state="refused"}', values: 1x60}
      - {series: 'gms_partner_subscribe_failures_total{instance="busy", partner="fire"}', values: 0+2x60}
      - {series: 'gms_cache_reads_total{instance="busy", outcome="hit"}', values: 0+600x60}
      - {series: 'gms_cache_reads_total{instance="busy", outcome="miss"}', values: 0+600x60}
      - {series: 'gms_kms_keys_expiry_timestamp_seconds{instance="keys"}', values: 86400x60}
      - {series: 'gms_storage_key_usable{instance="keys"}', values: 0x60}
      - {series: 'gms_key_messages_failed_total{instance="keys"}', values: 0+1x60}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - {labels: '{alertname="GmsNodeDown", instance="gone"}', value: 1}
          - {labels: '{alertname="GmsDatabaseDown", instance="cut-off"}', value: 1}
          - {labels: '{alertname="GmsDatabaseNotWritable", instance="full"}', value: 1}
          - {labels: '{alertname="GmsRequestsUnavailable", instance="busy"}', value: 1}
          - {labels: '{alertname="GmsRequestsRateLimited", instance="busy"}', value: 1}
          - {labels: '{alertname="GmsCleanupRefused"}', value: 1}
          - {labels: '{alertname="GmsCleanupPending"}', value: 1}
          - {labels: '{alertname="GmsPartnerNotFollowed"}', value: 1}
          - {labels: '{alertname="GmsKmsKeysRunningOut", instance="keys"}', value: 1}
          - {labels: '{alertname="GmsStorageKeyMissing", instance="keys"}', value: 1}
          - {labels: '{alertname="GmsKeysNotDelivered", instance="keys"}', value: 1}
          - {labels: '{alertname="GmsCacheTooSmall", instance="busy"}', value: 1}
