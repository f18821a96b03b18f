#!/usr/bin/env bash
# The server inside the guest, where it can have its default ports, and port 111 too.
. ./prelude.sh

provide "$1" /tmp/bin
PATH=/tmp/bin:$PATH
mkdir -m 777 /tmp/user
mkfifo -m 666 /tmp/ready

as_user helixfs serve >/tmp/ready &
[ "$(head -n1 /tmp/ready)" = ready ]
as_user helixfs share main:/ --rights rwlu --nfs3 2>/tmp/advice >/dev/null
mapfile -t lines < <(grep 'mount -t' /tmp/advice)
for protocol in nfs4 nfs 9p; do
  eval "${lines[0]}"
  lines=("${lines[@]:1}")
  [ "$(findmnt -no FSTYPE /mnt)" = $protocol ]
  as_user sh -c "echo $protocol >/mnt/$protocol"
  umount /mnt
  [ "$(as_user helixfs cat main:/$protocol)" = $protocol ]
done
mount -t nfs "127.0.0.1:/$(as_user helixfs share main:/ 2>/dev/null)" /mnt
grep ' /mnt nfs4 .*vers=4.2' /proc/mounts >/dev/null
[ "$(cat /mnt/9p)" = 9p ]
umount /mnt

cat >/tmp/helixfs.toml <<'END'
listen = "7500"
nfs = "7501"
9p = "/run/helixfs.9p"
portmapper = "127.0.0.1"
[[export]]
name = "pub"
path = "/pub"
rights = "rwlu"
from = "127.0.0.1"
END
export HELIXFS_HOME=/tmp/second
helixfs serve --config /tmp/helixfs.toml >/tmp/ready &
[ "$(head -n1 /tmp/ready)" = ready ]
showmount -e 127.0.0.1 | grep -x '/pub 127.0.0.1/32'
mount -t nfs -o vers=3,nolock,retry=0 127.0.0.1:/pub /mnt
echo exported >/mnt/note
umount /mnt
eval "$(helixfs share main:/pub 2>&1 | grep trans=unix)"
[ "$(cat /mnt/note)" = exported ]
