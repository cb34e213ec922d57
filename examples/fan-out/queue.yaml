queue:
  - name: shards
    rate: 500/s
    bucket_size: 100
    max_concurrent_requests: 50
    retry_parameters:
      min_backoff_seconds: 0.02
      max_backoff_seconds: 0.2
