# Two replicas that share their tracks through Redis, behind nginx:
#   KALMANRT_TOKEN=a-long-secret docker compose up --build
x-replica: &replica
  build: .
  environment:
    KALMANRT_TOKEN: ${KALMANRT_TOKEN:?set KALMANRT_TOKEN to a long secret}
    KALMANRT_STORE: redis://redis:6379/0
  depends_on: [redis]
  restart: unless-stopped

services:
  replica-1: *replica
  replica-2: *replica
  redis:
    image: redis:7-alpine
    # Only with these does a write that Redis has acknowledged survive a crash of Redis itself.
    command: redis-server --appendonly yes --appendfsync always
    volumes: [tracks:/data]
    restart: unless-stopped
  nginx:
    image: nginx:stable-alpine
    volumes: [./deploy/nginx.conf:/etc/nginx/conf.d/default.conf:ro]
    ports: ["127.0.0.1:8000:8000"]
    depends_on: [replica-1, replica-2]
    restart: unless-stopped

volumes:
  tracks:
