services:
  api:
    build: .
    image: ambitengine
    environment:
      AMBIT_REDIS_URL: redis://redis:6379/0
    ports:
      # Loopback only. Put a proxy in front, or change the address, to let other machines in.
      - "127.0.0.1:8000:8000"
    depends_on:
      redis:
        condition: service_healthy
    restart: unless-stopped
    # Longer than AMBIT_SHUTDOWN_SECONDS, so that running requests can finish.
    stop_grace_period: 30s

  redis:
    image: redis:7.4-alpine
    # volatile-lru evicts only keys with an expiry, which every cached reply has.
    command: ["redis-server", "--appendonly", "yes", "--maxmemory", "1gb", "--maxmemory-policy", "volatile-lru"]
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
