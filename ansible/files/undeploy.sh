#!/bin/sh
# Stops and removes all that a deployment has put on this machine. `keep` leaves the data.
# Usage: undeploy keep|wipe
set -eu
PATH=$PATH:/usr/sbin:/sbin
data=/var/lib/distcache

if [ -x /opt/distcache/bin/service ] && [ -e /etc/distcache/init ]; then
    # Waits for what an interrupted deployment has left running.
    flock /opt/distcache true
    /opt/distcache/bin/service shutdown
    [ ! -x /opt/distcache/bin/boot ] || /opt/distcache/bin/boot remove
fi
# The ids of the deleted users may be given to others, who must not own the data.
[ ! -d $data ] || chown -R 0:0 $data
for user in $(getent passwd | awk -F: '$5 == "DistCache" && $1 ~ /^distcache-/ {print $1}'); do
    userdel "$user"
    ! getent group "$user" >/dev/null || groupdel "$user"
done
[ "$1" = wipe ] || data=
# Folders of these names are left alone unless a deployment has made them.
[ -e /etc/distcache/init ] && ours="/run/distcache-faults /var/log/distcache /opt/distcache /etc/distcache" || ours=
for path in $data $ours; do
    if [ -e "$path" ]; then
        rm -rf "$path"
        echo "removed $path"
    fi
done
