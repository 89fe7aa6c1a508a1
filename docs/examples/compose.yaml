# A gateway with its store in PostgreSQL. Load the image first, and then:
#
#   printf 'VERSION=1.2.3\nDB_PASSWORD=%s\n' "$(openssl rand -hex 24)" > .env
#   docker compose up --detach --wait
#   docker compose exec gateway lwm2m-sms get coap+sms://+15105550101/3/0/0
#
# It publishes no port. Commands reach the gateway through a socket in its container.
services:
  gateway:
    image: lwm2m-sms:${VERSION:?give the version of the image that you loaded}
    # The image comes from a file. One of this name in a registry would be somebody else's.
    pull_policy: never
    environment:
      # The simulated network. Put your own bearer here.
      LWM2M_SMS_BEARER: sim://
      # Compose turns $$ into $. The gateway then puts the password in, escaped for a URL.
      LWM2M_SMS_STORE: postgres://sms:$${env:DB_PASSWORD}@db/sms?sslmode=disable
      DB_PASSWORD: ${DB_PASSWORD:?give a password for the database}
    # For a modem, with the bearer at:///dev/modem. "stat -c %g /dev/ttyUSB2" prints the group.
    #devices: ["/dev/ttyUSB2:/dev/modem"]
    #group_add: ["20"]
    depends_on:
      db: {condition: service_healthy}
    networks: [default, store]
    healthcheck:
      test: [CMD, lwm2m-sms, status, --ready]
      interval: 15s
    restart: unless-stopped
    # Longer than drain_timeout, so that the sends under way can end.
    stop_grace_period: 40s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  db:
    image: postgres:15
    environment:
      POSTGRES_USER: sms
      POSTGRES_PASSWORD: ${DB_PASSWORD:?give a password for the database}
    volumes: ["db:/var/lib/postgresql/data"]
    networks: [store]
    healthcheck:
      # Over TCP, since the server that sets the database up listens only on a socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=sms]
      interval: 2s
      retries: 60
    restart: unless-stopped

networks:
  store: {internal: true}

volumes:
  db:
