global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: espalier-gateway
    authorization: { credentials_file: /tmp/espalier-key }
    dns_sd_configs: [{ names: [gateway], type: A, port: 8080 }]

  - job_name: espalier-worker
    dns_sd_configs: [{ names: [worker, worker-gpu], type: A, port: 9100 }]
