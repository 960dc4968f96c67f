#!/bin/sh
# Turns a password and a list of peers into the variables that nats.conf reads.
set -eu

case $NATS_PASSWORD in
*[,%\']*)
  echo "The NATS password may not contain , % or '. By default it is the publisher token:" \
    "choose another token, or set nats.auth.existingSecret." >&2
  exit 1
  ;;
esac

if [ "${NATS_ADMIN_PASSWORD+set}" ]; then
  # This drops the newline that a secret made from a file ends with.
  admin=$(printf %s "$NATS_ADMIN_PASSWORD")
  case $admin in
  '' | *\'*)
    echo "The password in nats.admin.existingSecret may not be empty, or contain '." >&2
    exit 1
    ;;
  esac
  export NATS_ADMIN_PASSWORD="'$admin'"
fi

# A route's password stands in a URL, where a digest needs no escaping.
digest=$(printf 'route:%s' "$NATS_PASSWORD" | sha256sum | cut -c 1-64)
routes=
for peer in $NATS_PEERS; do
  routes="$routes${routes:+,}'nats://route:$digest@$peer'"
done

# NATS parses a variable as it does its config, so the quotes keep these strings.
exec env NATS_SERVER_NAME="'$NATS_SERVER_NAME'" NATS_PASSWORD="'$NATS_PASSWORD'" \
  NATS_ROUTE_PASSWORD="'$digest'" NATS_ROUTES="[$routes]" nats-server "$@"
