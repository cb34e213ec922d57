queue:
  - name: thumbnails
    mode: pull

  - name: emails
    target: mailer
    rate: 10/s
    retry_parameters:
      min_backoff_seconds: 0.5
