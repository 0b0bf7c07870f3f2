# One node and its database. docs/deployment.md says how to start it.
services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: gms
      POSTGRES_PASSWORD: ${GMS_DB_PASSWORD:?put a password for the database in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, gms]
      interval: 2s
      retries: 30

  gms:
    build: .
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy
    environment:
      GMS_CONFIG: /etc/gms/gms.toml
      # Inside the container it listens everywhere. `ports` decides who can reach it.
      GMS_SIP_LISTEN: 0.0.0.0:5060
      GMS_DATABASE: postgres://gms@postgres/gms
      PGPASSWORD: ${GMS_DB_PASSWORD:?put a password for the database in .env}
    # Without TLS, it is for this machine only.
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:5060:5060/udp
      - 127.0.0.1:5060:5060/tcp
    volumes:
      - ./deploy/gms.toml:/etc/gms/gms.toml:ro
      - gms:/var/lib/gms
    stop_grace_period: 35s

volumes:
  postgres:
  gms:
