x-ambitengine: &ambitengine
  build: .
  environment:
    AMBIT_REDIS_URL: redis://redis:6379/0
    # Below Redis's maxmemory, so that jobs meet their own limit first and leave room for the cache.
    AMBIT_JOB_STORE_MAX_BYTES: "2147483648"
    AMBIT_API_KEYS: ${AMBIT_API_KEYS:-}
  depends_on:
    redis:
      condition: service_healthy
  restart: unless-stopped
  # Longer than AMBIT_SHUTDOWN_SECONDS, so that running requests and shards can finish.
  stop_grace_period: 30s

services:
  api:
    <<: *ambitengine
    image: ambitengine
    ports:
      # Loopback only. Put a proxy in front, or change the address, to let other machines in.
      - "127.0.0.1:8000:8000"
    # The image's own health check calls /healthz.

  worker:
    <<: *ambitengine
    command: ["worker"]
    # One core each. Change the number with: docker compose up --scale worker=8
    deploy:
      replicas: 2
    healthcheck:
      test: ["CMD-SHELL", "find /data/worker-alive -newermt '-30 seconds' | grep -q ."]
      interval: 10s
      timeout: 5s
      start_period: 10s

  redis:
    image: redis:7.4-alpine
    # volatile-lru evicts only keys with an expiry, which every cached reply has and no job does.
    command: ["redis-server", "--appendonly", "yes", "--maxmemory", "4gb", "--maxmemory-policy", "volatile-lru"]
    volumes:
      - redis:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s
      timeout: 3s
      retries: 10
    restart: unless-stopped

volumes:
  redis:
