# A trial stack, not production: one broker, no authentication, and ports on loopback only.
# From the repository's root: docker compose --file deploy/compose/compose.yaml up --build
name: driftline

x-driftline: &driftline
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  depends_on:
    kafka:
      condition: service_healthy

x-feed: &feed
  <<: *driftline
  init: true
  volumes: ["./pace.py:/pace.py:ro"]
  entrypoint:
    - sh
    - -c
    - >-
      driftline simulate "$$MODEL" --keys 20 --steps 100000
      | python /pace.py 20
      | driftline produce "$$TOPIC" - --brokers kafka:9092

services:
  kafka:
    image: apache/kafka:4.1.2
    restart: unless-stopped
    ports: ["127.0.0.1:9092:19092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:9092,OUTSIDE://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # The defaults need three brokers, and transactions would never start.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 15s
      timeout: 15s
      retries: 10

  driftline:
    <<: *driftline
    ports: ["127.0.0.1:9464:9464"]
    volumes: ["../driftline.toml:/etc/driftline/driftline.toml:ro"]
    stop_grace_period: 35s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
      interval: 15s
      timeout: 10s
      start_period: 2m

  sensors:
    <<: *feed
    environment: {MODEL: level, TOPIC: sensors}

  prices:
    <<: *feed
    environment: {MODEL: volatility, TOPIC: prices}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/driftline.yaml:ro
      - ../grafana/provider.yaml:/etc/grafana/provisioning/dashboards/driftline.yaml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/driftline.json:ro
    environment:
      # Read-only viewers, and no admin with a well-known password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/driftline.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"

volumes:
  kafka:
  prometheus:
