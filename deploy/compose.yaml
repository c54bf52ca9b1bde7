# Two nodes and a Redis, on ports 6001 and 6002:
#   PARKD_APP_SECRET=$(openssl rand -hex 32) docker compose -f deploy/compose.yaml up
name: parkd

x-node: &node
  build:
    context: ..
    dockerfile: Containerfile
  environment:
    PARKD_APP_ID: ${PARKD_APP_ID:-app-id}
    PARKD_APP_KEY: ${PARKD_APP_KEY:-app-key}
    PARKD_APP_SECRET: ${PARKD_APP_SECRET:?set PARKD_APP_SECRET}
    PARKD_REDIS: redis://redis:6379
  depends_on: [redis]
  read_only: true
  cap_drop: [ALL]
  # Without this profile parkd runs on epoll.
  security_opt: ["seccomp=seccomp.json"]
  ulimits:
    nofile: 1048576
    memlock: 268435456
  stop_grace_period: 15s
  restart: unless-stopped

services:
  first:
    <<: *node
    ports: ["6001:6001"]
  second:
    <<: *node
    ports: ["6002:6001"]
  redis:
    image: docker.io/library/redis:7
    command: redis-server --appendonly yes --maxmemory 1gb --maxmemory-policy volatile-lru
    volumes: ["redis:/data"]
    restart: unless-stopped

volumes:
  redis:
