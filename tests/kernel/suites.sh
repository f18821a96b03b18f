#!/usr/bin/env bash
# pjdfstest, mount-checks and fsx on one protocol. The host judges the first two by their reports.
. ./prelude.sh
here=$PWD

mount_share all "$1" /mnt/a
mount_share all "$1" /mnt/b
mkdir /mnt/a/posix
(cd /mnt/a/posix && pjdfstest -c "$here/pjdfstest.toml" -p . >"$OUT/pjdfstest" 2>&1) || true
grep Summary "$OUT/pjdfstest"
./mount-checks /mnt/a /mnt/b >"$OUT/mount-checks" || true
tail -n1 "$OUT/mount-checks"
fsx -N 10000 -S 1 -P /tmp /mnt/a/fsx
