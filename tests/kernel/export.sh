#!/usr/bin/env bash
# An export, with the options that `share` prints. Linux 6.1 opens a mapped file as root over 9P.
. ./prelude.sh

for protocol in nfs4 9p; do
  eval "$(mount_line all $protocol /mnt | sed -E 's/hx1[a-z0-9]+/pub/')"
  mountpoint -q /mnt
  as_user bash -ec "umask 77; mkdir /mnt/$protocol; echo secret >/mnt/$protocol/note"
  refused 'Permission denied' cat /mnt/$protocol/note
  as_user chmod 711 /mnt/$protocol
  refused 'Permission denied' bash -c ": <>/mnt/$protocol/note"
  as_user chmod 700 /mnt/$protocol
  touch /mnt/by-root-$protocol
  [ "$(stat -c %u:%g /mnt/by-root-$protocol)" = 65534:65534 ]
  wal='pragma journal_mode=wal; create table t(v); insert into t values(7); select v from t'
  [ "$(as_user sqlite3 /mnt/$protocol/db "$wal" | xargs)" = 'wal 7' ]
  umount /mnt
done
