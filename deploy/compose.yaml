# An application, arelay and PostgreSQL: POSTGRES_PASSWORD=... docker compose -f deploy/compose.yaml up
services:
  app:
    # psql stands in for your application. Only its host and port differ from a direct connection.
    image: postgres:18
    command: ["psql", "-c", "SHOW arelay.chain"]
    environment:
      PGHOST: arelay
      PGPORT: "6543"
      PGUSER: postgres
      PGPASSWORD: ${POSTGRES_PASSWORD:?}
    depends_on:
      arelay: { condition: service_healthy }

  arelay:
    build: ..
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 30s
    environment:
      ARELAY_LISTEN: 0.0.0.0:6543
      ARELAY_UPSTREAM: postgres://postgres:5432
    volumes:
      - .:/etc/arelay:ro
    healthcheck:
      test: ["CMD", "/usr/local/bin/arelay", "health", "--ready"]
      interval: 2s
      retries: 30
    depends_on: [postgres]

  postgres:
    image: postgres:18
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
