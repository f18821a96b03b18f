#!/usr/bin/env bash
# Reads back a volume of four times its local limit, most of which is in the archive.
. ./prelude.sh

protocols=(nfs4 nfs 9p)
for protocol in "${protocols[@]}"; do
  mount_share all "$protocol" "/mnt/$protocol"
  find "/mnt/$protocol" -ls | grep -c file- | grep -qx 16
done
ask_host expect-no-reads

count=0
while read -r sum size name; do
  protocol=${protocols[count++ % 3]}
  [ "$(cksum <"/mnt/$protocol/$name")" = "$sum $size" ]
done <"$OUT/sums"
[ $count = 16 ]
