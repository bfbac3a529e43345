#!/bin/sh
# Starts the broker with one user, streampsd, whose password comes from the environment.
set -eu
: "${STREAMPSD_MQTT_PASSWORD:?must be set}"
passwords=/mosquitto/data/passwords

umask 077
: > "$passwords"
mosquitto_passwd -b "$passwords" streampsd "$STREAMPSD_MQTT_PASSWORD"
if [ "$(id -u)" = 0 ]; then
    chown mosquitto /mosquitto/data "$passwords"
fi
exec mosquitto -c /mosquitto/config/mosquitto.conf
