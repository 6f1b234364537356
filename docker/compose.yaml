# SKETCHD_TOKEN=... docker compose -f docker/compose.yaml up --build
name: sketchd

services:
  sketchd:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: sketchd
    environment:
      SKETCHD_TOKEN: ${SKETCHD_TOKEN:?set SKETCHD_TOKEN to a long random secret}
    ports:
      - "127.0.0.1:8750:8750"
    volumes:
      - data:/data
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    restart: unless-stopped

volumes:
  data:
