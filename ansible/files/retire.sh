#!/bin/sh
# retire stop NAME...       Stops these services, if they are installed. `service converge` starts or removes them.
# retire set-aside NAME...  Also moves their data to /var/lib/distcache/earlier/TIME/, so that they start without.
set -eu
settings=/etc/distcache data=/var/lib/distcache
action=$1
shift

for name in "$@"; do
    [ -d "$settings/private/$name" ] || continue
    # Either fails for a service that it has not loaded yet, so it is the status that counts.
    if [ "$(cat $settings/init)" = systemd ]; then
        systemctl stop "distcache-$name" 2>/dev/null || true
    else
        /opt/distcache/supervisor/bin/python -I -m supervisor.supervisorctl -c $settings/supervisord.conf \
            stop "$name" >/dev/null || true
    fi
    if /opt/distcache/bin/service status | grep -q "^$name [1-9]"; then
        echo "problem: $name does not stop"
        exit 1
    fi
done

[ "$action" = set-aside ] || exit 0
earlier=$data/earlier/$(date -u +%Y%m%dT%H%M%S.%NZ)
for name in "$@"; do
    [ -n "$(ls -A "$data/$name" 2>/dev/null)" ] || continue
    mkdir -p "$earlier"
    mv "$data/$name" "$earlier/"
    mkdir -m 700 "$data/$name"
    chown --reference "$earlier/$name" "$data/$name"
done
