# The queues that `npm start` serves. docs/configuration.md describes every key.
total_storage_limit: 500M

queue:
  # Workers lease these tasks. One that five workers have failed to finish is set aside as failed.
  - name: thumbnails
    mode: pull
    keep_finished: 1d # Finished tasks can be looked up, with their results, for this long.
    retry_parameters:
      task_retry_limit: 4

  # The server sends these tasks to your web app, once it knows the address:
  #   npm start -- --service mailer=http://127.0.0.1:8080
  - name: emails
    target: mailer
    rate: 10/s
    bucket_size: 20
    max_concurrent_requests: 5
    keep_finished: 1d
    retry_parameters:
      task_retry_limit: 7
      min_backoff_seconds: 1
      max_backoff_seconds: 60
