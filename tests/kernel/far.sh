#!/usr/bin/env bash
# fsx runs on a volume of another LAN, while the host does each of the things that are named.
#   far.sh nfs4|nfs|9p FAULT...
. ./prelude.sh

mount_share far "$1" /mnt/far
shift
runs=0
for fault in "$@"; do
  fsx -N 500 -S $((++runs)) -P /tmp "/mnt/far/$fault" >"/tmp/$fault" &
  fsx=$!
  until [ -s "/mnt/far/$fault" ]; do kill -0 $fsx; sleep 0.05; done
  # A run that ended before its fault would show nothing.
  (sleep 0.5; kill -0 $fsx) &
  overlap=$!
  ask_host "$fault"
  wait $overlap
  wait $fsx
  grep A-OK "/tmp/$fault"
done
