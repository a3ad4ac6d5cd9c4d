# NESTRISK_API_KEYS=desk:YOUR-SECRET docker compose up --build --scale worker=4

x-nestrisk: &nestrisk
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    redis:
      condition: service_healthy

services:
  api:
    <<: *nestrisk
    command: ["nestrisk", "api"]
    environment:
      NESTRISK_REDIS_URL: redis://redis:6379/0
      NESTRISK_API_KEYS: ${NESTRISK_API_KEYS:?set it to NAME:SECRET}
    ports:
      - "127.0.0.1:8000:8000"
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 10s
      timeout: 5s
      start_period: 30s

  worker:
    <<: *nestrisk
    command: ["nestrisk", "worker", "--workers", "1"]
    environment:
      NESTRISK_REDIS_URL: redis://redis:6379/0
    volumes:
      - kernels:/var/cache/nestrisk
    healthcheck:
      test: ["CMD", "python", "-m", "worker.health"]
      interval: 30s
      timeout: 10s
      start_period: 180s

  redis:
    image: redis:7
    command: ["redis-server", "--appendonly", "yes", "--appendfsync", "always", "--save", "", "--maxmemory-policy", "noeviction"]
    restart: unless-stopped
    volumes:
      - jobs:/data
    healthcheck:
      test: ["CMD", "redis-cli", "-e", "ping"]
      interval: 5s
      timeout: 3s

volumes:
  jobs:
  kernels:
