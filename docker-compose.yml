# Espalier on one host. Copy infra/example.env to .env, and fill it in. See docs/operations.md.
x-servers: &servers
  DATABASE_URL: postgresql://espalier:${POSTGRES_PASSWORD:?see infra/example.env}@postgres/espalier
  REDIS_URL: redis://:${REDIS_PASSWORD:?see infra/example.env}@redis
  S3_ENDPOINT: http://s3:9000
  S3_BUCKET: espalier
  S3_ACCESS_KEY: espalier
  S3_SECRET_KEY: ${S3_SECRET_KEY:?see infra/example.env}
  HF_TOKEN: ${HF_TOKEN:-}
  HF_ENDPOINT: ${HF_ENDPOINT:-}
  HTTPS_PROXY: ${HTTPS_PROXY:-}
  NO_PROXY: ${NO_PROXY:-}

x-espalier: &espalier
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A volume for each container: none of them shares a disk.
  volumes: [/var/lib/espalier]
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_started }
    s3: { condition: service_started }

x-worker: &worker
  <<: *espalier
  environment:
    <<: *servers
    ESPALIER_MEMORY: ${ESPALIER_MEMORY:-}
    OMP_NUM_THREADS:
  # Time to save its state and hand its job over.
  stop_grace_period: 30s

services:
  gateway:
    <<: *espalier
    build: { context: ., dockerfile: infra/Dockerfile, target: gateway }
    environment:
      <<: *servers
      ESPALIER_TOKEN: ${ESPALIER_TOKEN:?see infra/example.env}
      ESPALIER_METRICS_KEY: ${METRICS_KEY:?see infra/example.env}
      ESPALIER_PUBLIC_URL: ${ESPALIER_PUBLIC_URL:-}
      S3_PUBLIC_ENDPOINT: ${S3_PUBLIC_ENDPOINT:-http://127.0.0.1:9000}
    ports: ["${LISTEN_ADDRESS:-127.0.0.1}:8080:8080"]

  # Each worker starts its own sidecar, on a socket that nothing else can reach.
  worker:
    <<: *worker
    build: { context: ., dockerfile: infra/Dockerfile, target: worker }

  worker-gpu:
    <<: *worker
    profiles: [gpu]
    build: { context: ., dockerfile: infra/Dockerfile, target: worker-gpu }
    deploy:
      resources:
        reservations:
          devices: [{ driver: nvidia, count: 1, capabilities: [gpu] }]

  postgres:
    image: postgres:18
    # Each gateway and worker holds up to 10.
    command: [postgres, -c, max_connections=300]
    restart: unless-stopped
    environment:
      POSTGRES_USER: espalier
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=espalier]
      interval: 2s
      retries: 30

  # It keeps nothing: the queue is filled again from Postgres.
  redis:
    image: valkey/valkey:8
    restart: unless-stopped
    command: [valkey-server, --requirepass, "${REDIS_PASSWORD}", --save, ""]

  s3:
    # This image has no version tags, so a digest pins it.
    image: cgr.dev/chainguard/minio@sha256:cff197fef764642223ef9f4444c903d51aee9b544a7be8bc007fef6b7b00d136
    restart: unless-stopped
    command: [server, /data]
    environment:
      MINIO_ROOT_USER: espalier
      MINIO_ROOT_PASSWORD: ${S3_SECRET_KEY}
    volumes: ["s3:/data"]
    # Users download from it directly.
    ports: ["${LISTEN_ADDRESS:-127.0.0.1}:9000:9000"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    environment:
      METRICS_KEY: ${METRICS_KEY}
    # Prometheus reads a key only from a file.
    entrypoint: [/bin/sh, -c]
    command:
      - >-
        printf %s "$$METRICS_KEY" > /tmp/espalier-key &&
        exec prometheus --config.file=/etc/espalier/prometheus.yml --storage.tsdb.path=/prometheus
    volumes: ["./infra/prometheus:/etc/espalier:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?see infra/example.env}
    volumes:
      - ./infra/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./infra/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports: ["${LISTEN_ADDRESS:-127.0.0.1}:3000:3000"]

volumes:
  postgres:
  s3:
  prometheus:
  grafana:
