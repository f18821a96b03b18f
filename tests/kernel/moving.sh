#!/usr/bin/env bash
# The volume moves to another server and back, under mounts that are busy and hold a lock.
. ./prelude.sh

protocols=(nfs4 nfs 9p) copiers=()
head -c 1000000 /dev/urandom >/tmp/data
for protocol in "${protocols[@]}"; do
  mount_share all "$protocol" "/mnt/$protocol"
  : >"/tmp/$protocol"
  (for ((copy = 0; ; copy++)); do
    mkdir "/mnt/$protocol/$protocol-$copy"
    dd if=/tmp/data of="/mnt/$protocol/$protocol-$copy/data" bs=1M conv=fsync status=none
    echo "$protocol-$copy" >>"/tmp/$protocol"
    [ ! -e /tmp/stop ] || break
  done) &
  copiers+=($!)
done
exec 7>/mnt/nfs4/locked
flock 7

all_go_on() {
  for protocol in "${protocols[@]}"; do
    before=$(wc -l <"/tmp/$protocol")
    while [ "$(wc -l <"/tmp/$protocol")" -le "$before" ]; do
      for copier in "${copiers[@]}"; do kill -0 "$copier"; done
      sleep 0.2
    done
  done
}
for direction in away back; do
  all_go_on
  ask_host "$direction"
done
all_go_on
touch /tmp/stop
for copier in "${copiers[@]}"; do wait "$copier"; done

echo held >&7
sync /mnt/nfs4/locked
if flock -n /mnt/9p/locked true; then echo "the lock was lost" >&2; exit 1; fi
while read -r copy; do cmp /tmp/data "/mnt/9p/$copy/data"; done < <(cat /tmp/{nfs4,nfs,9p})
