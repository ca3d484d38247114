# A monitored hold. Run deploy/make-env first; see docs/operating.md.
x-s3-keys: &s3-keys
  AWS_ACCESS_KEY_ID: ${S3_ACCESS_KEY:?run deploy/make-env}
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?run deploy/make-env}

services:
  muster:
    build: { context: ., dockerfile: deploy/Dockerfile }
    command: [serve]
    environment:
      <<: *s3-keys
      AWS_REGION: us-east-1
      HOLD_OWNER: ${HOLD_OWNER:?run deploy/make-env}
      HOLD_PUBLIC: ${HOLD_PUBLIC:-false}
      HOLD_ALLOW_ALL_CREW: ${HOLD_ALLOW_ALL_CREW:-false}
      MUSTER_API_TOKEN_FILE: /run/secrets/api-token
      MUSTER_HOLD_LISTEN: 0.0.0.0:7411
      MUSTER_HOLD_URL: ${HOLD_URL:?run deploy/make-env}
      MUSTER_LOG_FORMAT: json
      MUSTER_RELAY: ${RELAY:-}
      MUSTER_S3_BUCKET: ${S3_BUCKET:-muster}
      MUSTER_S3_ENDPOINT: http://s3:8333
      MUSTER_S3_PUBLIC_ENDPOINT: ${S3_PUBLIC_URL:?run deploy/make-env}
    secrets: [api-token]
    ports: ["127.0.0.1:7410:7410", "127.0.0.1:7411:7411"]
    volumes: ["muster:/var/lib/muster"]
    networks: [default, blobs]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    depends_on: { s3: { condition: service_healthy } }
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
    secrets: [api-token]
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
  grafana-password: { file: deploy/secrets/grafana-password }

# SeaweedFS's inner ports take no credentials, so only muster shares its network.
networks: { blobs: {} }

volumes: { muster: {}, s3: {}, prometheus: {}, grafana: {} }
