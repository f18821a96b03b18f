#!/usr/bin/env bash
# `helixfs mount` and `umount`, and the lines for fstab in docs/tasks/mounting.md.
. ./prelude.sh

provide "$1" /tmp/bin
PATH=/tmp/bin:$PATH
add_sudoer
mkfifo -m 666 /tmp/ready
printf '%s\n' '[[export]]' 'name = "pub"' 'path = "/pub"' 'from = "127.0.0.1"' >/tmp/helixfs.toml
as_user helixfs serve --config /tmp/helixfs.toml >/tmp/ready &
[ "$(head -n1 /tmp/ready)" = ready ]
helixfs() { as_user helixfs "$@"; }
grants() { helixfs grants main:/ >/tmp/grants && { grep -c 'helixfs mount' /tmp/grants || true; }; }
is_mounted_as() { findmnt -no FSTYPE,OPTIONS "/tmp/user/my mnt" | grep -E "^$1 .*nosuid,nodev.*$2" >/dev/null; }
as_user mkdir "/tmp/user/my mnt"
cd /tmp/user

# The arguments, and then what the kernel must show.
mounts_as() {
  # shellcheck disable=SC2086
  helixfs mount main:/pub "my mnt" $1
  is_mounted_as "$2" "$3"
  as_user sh -c "echo $2 >'my mnt/note'"
  [ "$(grants) $(cat 'my mnt/note')" = "1 $2" ]
  # What the table of mounts shows is of no use to its reader.
  shown=$(grep -o 'hx1[a-z0-9]*' /proc/mounts)
  refused 'not issued by this volume' helixfs cap add stolen --server 127.0.0.1 <<<"$shown"
  # That is how mount(8) reports EACCES.
  refused 'cannot mount .* read-only' mount -t 9p -o "trans=tcp,port=5640,aname=$shown" 127.0.0.1 /media
  refused MNT3ERR_ACCES nfs-ls "nfs://127.0.0.1/$shown?nfsport=2049&mountport=2049"
  helixfs umount "my mnt/"
  refused '' findmnt "/tmp/user/my mnt"
  [ "$(grants) $(helixfs cat main:/pub/note)" = "0 $2" ]
}
mounts_as "" nfs4 vers=4.2
mounts_as "--protocol nfs3" nfs vers=3
mounts_as "--9p 127.0.0.1" 9p trans=tcp

helixfs mount main:/pub "my mnt" --rights r
helixfs grants main:/ | grep -E '^ *main:[0-9]+ +r .*helixfs mount'
refused 'Read-only' touch "my mnt/note"
refused 'mounted there already' helixfs mount main:/pub "my mnt"
exec 3<"my mnt/note"
refused 'in use' helixfs umount "my mnt"
exec 3<&-
# The share ends even if something else has unmounted it.
umount "my mnt"
helixfs umount "my mnt"
refused 'no such folder' helixfs mount main:/pub absent
refused 'no gateway answers' helixfs mount main:/pub "my mnt" --nfs 1
refused 'only a folder' helixfs mount main:/pub/note "my mnt"

sed -n 's/^\(HOST\|ADDRESS\)\(.*_netdev.*\)/127.0.0.1\2/p' "$OLDPWD/../../docs/tasks/mounting.md" >/tmp/fstab
[ "$(wc -l </tmp/fstab)" = 2 ]
mkdir /mnt/pub
while read -r line; do
  echo "$line" >/etc/fstab
  mount /mnt/pub
  [ "$(cat /mnt/pub/note)" = 9p ]
  umount /mnt/pub
done </tmp/fstab

# A kernel with fewer clients gets the best that it has.
rmmod nfsv4
mounts_as "" 9p trans=tcp
mounts_as "--nfs 127.0.0.1" nfs vers=3
rmmod nfsv3 nfs
mounts_as "" 9p trans=tcp

rm /etc/sudoers.d/user
refused 'that takes root' helixfs mount main:/pub "my mnt"
[ "$(grants)" = 0 ]
