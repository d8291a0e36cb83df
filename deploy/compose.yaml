# docker compose -f deploy/compose.yaml up -d
# Both ports are published on the host's loopback only, since neither asks for a password.
name: cellgauge

services:
  cellgauge:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on: [mosquitto]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./compose:/etc/cellgauge:ro
      - state:/var/lib/cellgauge
    # devices: ["/dev/ttyUSB0"]
    logging: { driver: local }

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./compose/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - broker:/mosquitto/data
    logging: { driver: local }

volumes:
  state:
  broker:
