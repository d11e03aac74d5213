#!/bin/sh
# The first process of a test's machine, in namespaces of its own. Its root file system is an overlay on ours,
# which keeps every change in memory and shows it in /.changes.
# Usage: machine.sh FOLDER NAME systemd|sshd
set -eu
folder=$1 root=$1/$2/root
mount --make-rprivate /
mount -t tmpfs -o size=4g,mode=755 tmpfs "$folder/$2"
mkdir "$root" "$folder/$2/changes" "$folder/$2/work"
mount -t overlay overlay -o "lowerdir=/,upperdir=$folder/$2/changes,workdir=$folder/$2/work" "$root"
mkdir "$root/.changes"
mount --bind "$folder/$2/changes" "$root/.changes"
for place in dev run tmp home root; do mount -t tmpfs -o mode=755 tmpfs "$root/$place"; done
chmod 1777 "$root/tmp"
for device in null zero random urandom tty; do cp -a "/dev/$device" "$root/dev/"; done
mkdir "$root/dev/pts" "$root/dev/shm" "$root/run/sshd"
mount -t devpts -o newinstance,ptmxmode=666 devpts "$root/dev/pts"
ln -s pts/ptmx "$root/dev/ptmx"
mount -t proc proc "$root/proc"
mount --bind -o ro "$root/proc/sys" "$root/proc/sys"
mount -t sysfs -o ro sysfs "$root/sys"
cp -r "$folder/ssh" "$root/etc/test-ssh"
chmod 755 "$root/etc/test-ssh"
hostname "$2"
cd "$root"
pivot_root . mnt
umount -l /mnt

echo "127.0.0.1 localhost $2" >/etc/hosts
echo "$2" >/etc/hostname
useradd --create-home --password '*' operator --no-user-group
useradd --create-home --password '*' visitor --no-user-group
echo "operator ALL=(ALL) NOPASSWD: ALL" >/etc/sudoers.d/operator
sshd="/usr/sbin/sshd -D -e -f /etc/test-ssh/sshd_config"
[ "$3" = systemd ] || exec $sshd

# A real systemd, with none of this machine's units but the journal.
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mkdir /run/kept
cp /lib/systemd/system/systemd-journald.service /lib/systemd/system/systemd-journald*.socket /run/kept
rm -f /run/kept/*audit* /run/kept/*@*
for place in /lib/systemd/system /etc/systemd/system /lib/systemd/system-generators; do
    mount -t tmpfs -o mode=755 tmpfs $place
done
cd /lib/systemd/system
cp /run/kept/* .
sed -i 's/systemd-journald-audit.socket//' systemd-journald.service
for target in sysinit basic shutdown network-online multi-user; do echo '[Unit]' >$target.target; done
echo 'Wants=sshd.service systemd-journald.service' >>multi-user.target
printf '[Unit]\nAfter=systemd-journald.service\n[Service]\nExecStart=%s\n' "$sshd" >sshd.service
printf '[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=no\n' >/etc/systemd/journald.conf
cd /
exec env -i container=other /lib/systemd/systemd --unit=multi-user.target
