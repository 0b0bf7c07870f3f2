# Prometheus alert rules. They expect the nodes to be scraped under the job name gms.
groups:
  - name: gms
    rules:
      - alert: GmsNodeDown
        expr: up{job="gms"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: GmsDatabaseDown
        expr: gms_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its database, so it answers 503."

      - alert: GmsDatabaseNotWritable
        expr: gms_database_writable == 0 and gms_database_up == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The database of {{ $labels.instance }} takes no writes. Check its disk and its standbys."

      - alert: GmsRequestsUnavailable
        expr: sum by (instance) (rate(gms_http_requests_total{status="503", area!="probe"}[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps answering 503. Check its database and its limits."

      - alert: GmsRequestsRateLimited
        expr: sum by (instance) (rate(gms_http_requests_total{status="429"}[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps answering 429. Its log names the sender."

      # Every node reports the same clean-ups.
      - alert: GmsCleanupRefused
        expr: max(gms_cleanups{state="refused"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A partner has refused to remove a mark. An admin must retry or give up.

      - alert: GmsCleanupPending
        expr: max(gms_cleanups{state="pending"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Marks have been waiting to be removed at a partner for 15 minutes.

      - alert: GmsPartnerNotFollowed
        expr: sum by (partner) (rate(gms_partner_subscribe_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Subscribing at {{ $labels.partner }} keeps failing, so radios hear nothing new of its groups."

      - alert: GmsCacheTooSmall
        expr: >
          sum by (instance) (rate(gms_cache_reads_total{outcome="miss"}[5m])) > 1
          and
          sum by (instance) (rate(gms_cache_reads_total{outcome="miss"}[5m]))
            / sum by (instance) (rate(gms_cache_reads_total[5m])) > 0.2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Over a fifth of the reads on {{ $labels.instance }} miss the cache. Raise store.cache."

      - alert: GmsKmsKeysRunningOut
        expr: gms_kms_keys_expiry_timestamp_seconds - time() < 3 * 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The keys that {{ $labels.instance }} has from its KMS expire within three days, or have expired."

      - alert: GmsStorageKeyMissing
        expr: gms_storage_key_usable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot decrypt the stored group keys. Give it the file storage.key."

      - alert: GmsKeysNotDelivered
        expr: >
          sum by (instance) (rate(gms_key_messages_failed_total[15m])) > 0
          or
          sum by (instance) (rate(gms_partner_keys_refused_total[15m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not send a group key, or use a partner's. Its log says why."
