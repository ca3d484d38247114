# A monitored hold and the registry that it guards, on one node or on three. Run deploy/make-env first; see docs/operating.md.
x-s3-keys: &s3-keys
  AWS_ACCESS_KEY_ID: ${S3_ACCESS_KEY:?run deploy/make-env}
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?run deploy/make-env}

x-settings: &settings
  <<: *s3-keys
  AWS_REGION: us-east-1
  HOLD_OWNER: ${HOLD_OWNER:?run deploy/make-env}
  HOLD_PUBLIC: ${HOLD_PUBLIC:-false}
  HOLD_ALLOW_ALL_CREW: ${HOLD_ALLOW_ALL_CREW:-false}
  MUSTER_API_TOKEN_FILE: /run/secrets/api-token
  MUSTER_HOLD_LISTEN: 0.0.0.0:7411
  MUSTER_HOLD_URL: ${HOLD_URL:?run deploy/make-env}
  MUSTER_LOG_FORMAT: json
  MUSTER_METRICS_TOKEN_FILE: /run/secrets/metrics-token
  MUSTER_REGISTRY: ${REGISTRY_NAMES:-*}
  MUSTER_RELAY: ${RELAY:-}
  MUSTER_S3_BUCKET: ${S3_BUCKET:-muster}
  MUSTER_S3_ENDPOINT: http://s3:8333
  MUSTER_S3_PUBLIC_ENDPOINT: ${S3_PUBLIC_URL:?run deploy/make-env}

x-muster: &muster
  build: { context: ., dockerfile: deploy/Dockerfile }
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-node: &node
  <<: *muster
  profiles: [cluster]
  environment:
    <<: *settings
    MUSTER_HOLD_KEY_FILE: /run/secrets/hold-key
    MUSTER_NATS: nats://nats1:4222,nats://nats2:4222,nats://nats3:4222
    MUSTER_NATS_MONITOR: http://nats1:8222,http://nats2:8222,http://nats3:8222
    MUSTER_NATS_SECRET: ${NATS_SECRET:?run deploy/make-env}
    MUSTER_REGISTRY_KEY_FILE: /run/secrets/registry-key
  secrets: [api-token, metrics-token, hold-key, registry-key]
  networks: [default, blobs, nats]
  depends_on:
    s3: { condition: service_healthy }
    nats1: { condition: service_started }
    nats2: { condition: service_started }
    nats3: { condition: service_started }

x-nats: &nats
  image: nats:2.15.1
  profiles: [cluster]
  environment: { NATS_SECRET: "${NATS_SECRET:?run deploy/make-env}" }
  networks: [nats]
  restart: unless-stopped

services:
  muster:
    <<: *muster
    profiles: [single]
    command: [serve]
    environment: *settings
    secrets: [api-token, metrics-token]
    ports: ["127.0.0.1:7410:7410", "127.0.0.1:7411:7411"]
    volumes: ["muster:/var/lib/muster"]
    networks: { default: {}, blobs: {}, registry: { aliases: [hold] } }
    depends_on: { s3: { condition: service_healthy } }

  node1: { <<: *node, command: [serve, --node-name=node1], volumes: ["node1:/var/lib/muster"] }
  node2: { <<: *node, command: [serve, --node-name=node2], volumes: ["node2:/var/lib/muster"] }
  node3: { <<: *node, command: [serve, --node-name=node3], volumes: ["node3:/var/lib/muster"] }

  nats1: { <<: *nats, command: [--config=/nats.conf, --name=nats1], volumes: ["./deploy/nats.conf:/nats.conf:ro", "nats1:/data"] }
  nats2: { <<: *nats, command: [--config=/nats.conf, --name=nats2], volumes: ["./deploy/nats.conf:/nats.conf:ro", "nats2:/data"] }
  nats3: { <<: *nats, command: [--config=/nats.conf, --name=nats3], volumes: ["./deploy/nats.conf:/nats.conf:ro", "nats3:/data"] }

  balancer:
    image: haproxy:3.2.4
    profiles: [cluster]
    ports: ["127.0.0.1:7410:7410", "127.0.0.1:7411:7411"]
    volumes: ["./deploy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    networks: { default: {}, registry: { aliases: [hold] } }
    restart: unless-stopped

  # It reads its certificates only at start, so each start fetches them from muster.
  registry:
    image: registry:3.1.1
    entrypoint:
      - sh
      - -c
      - until wget -qO /tmp/muster.pem http://hold:7411/registry/cert.pem; do sleep 1; done; exec registry serve /registry.yml
    environment:
      OTEL_TRACES_EXPORTER: none
      REGISTRY_AUTH_TOKEN_REALM: ${HOLD_URL:?run deploy/make-env}/registry/token
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["./deploy/registry.yml:/registry.yml:ro", "registry:/var/lib/registry"]
    networks: [registry]
    restart: unless-stopped

  s3:
    image: chrislusf/seaweedfs:4.48
    command: >-
      mini -dir=/data -bucket=${S3_BUCKET:-muster} -master.telemetry=false
      -admin.ui=false -webdav=false -s3.port.iceberg=0 -s3.port.lance=0
    environment: *s3-keys
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["s3:/data"]
    networks: [blobs]
    healthcheck:
      test: wget -qO /dev/null http://127.0.0.1:8333/healthz && wget -qO /dev/null http://127.0.0.1:8888/buckets/${S3_BUCKET:-muster}/
      interval: 5s
      retries: 24
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    command: ["--config.file=/etc/prometheus/${PROMETHEUS_CONFIG:-prometheus.yml}", --storage.tsdb.path=/prometheus]
    secrets: [metrics-token]
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.3.1
    environment:
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/muster.json
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
    secrets: [grafana-password]
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/muster.yml:ro
      - ./deploy/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/muster.yml:ro
      - ./deploy/grafana/muster.json:/etc/grafana/dashboards/muster.json:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

secrets:
  api-token: { file: deploy/secrets/api-token }
  metrics-token: { file: deploy/secrets/metrics-token }
  hold-key: { file: deploy/secrets/hold-key }
  registry-key: { file: deploy/secrets/registry-key }
  grafana-password: { file: deploy/secrets/grafana-password }

# SeaweedFS's inner ports and NATS's routes take no credentials, so only muster shares their networks.
networks: { blobs: {}, registry: {}, nats: { internal: true } }

volumes: { muster: {}, registry: {}, s3: {}, prometheus: {}, grafana: {}, node1: {}, node2: {}, node3: {}, nats1: {}, nats2: {}, nats3: {} }
