# Geminet with Prometheus and Grafana; see docs/guides/deploy.md.
name: geminet

x-confined: &confined
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # Makes Prometheus's token on the first start, and exits.
  tokens:
    <<: *confined
    build: {context: ../.., target: cpu}
    entrypoint: []
    command:
      - sh
      - -c
      - test -s token || geminet token prometheus --role read --tokens "$$GEMINET_TOKENS" > token
    environment:
      GEMINET_TOKENS: /etc/geminet/tokens.toml
    volumes:
      - tokens:/etc/geminet
      # The working folder. A new volume takes its owner from the image, and so is writable here.
      - scrape-token:/var/lib/geminet
    network_mode: none
    healthcheck: {disable: true}

  geminet:
    <<: *confined
    build: {context: ../.., target: cpu}
    restart: unless-stopped
    environment:
      GEMINET_TOKENS: /etc/geminet/tokens.toml
      GEMINET_PATHS: adaptive
    volumes:
      - tokens:/etc/geminet:ro
      - state:/var/lib/geminet
    # Tokens travel in the clear: set up TLS before publishing these beyond loopback.
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:50051:50051
    depends_on:
      tokens: {condition: service_completed_successfully}

  # It has no login, so it publishes no port. Grafana shows its metrics and alerts.
  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - scrape-token:/run/geminet:ro
      - prometheus:/prometheus
    depends_on:
      tokens: {condition: service_completed_successfully}

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in the environment or in .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/geminet.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/geminet.yaml:ro
      - ../grafana/provider.yaml:/etc/grafana/provisioning/dashboards/geminet.yaml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/geminet.json:ro
      - grafana:/var/lib/grafana
    ports:
      - 127.0.0.1:3000:3000
    depends_on: [prometheus]

volumes:
  tokens:
  scrape-token:
  state:
  prometheus:
  grafana:
