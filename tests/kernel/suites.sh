#!/usr/bin/env bash
# One suite on one protocol. The host judges it by its report.
#   suites.sh nfs4|nfs|9p SUITE
. ./prelude.sh
here=$PWD

# One of two 9P clients has the msize that the manual gives for large transfers.
[ "$2" != two-clients ] || sed -i 's/aname=/msize=1048576,&/' "$OUT/all.share"
mount_share all "$1" /mnt/a
case $2 in
  pjdfstest) (cd /mnt/a && pjdfstest -c "$here/pjdfstest.toml" -p . >"$OUT/report" 2>&1) || true ;;
  mount-checks)
    mount_share all-again "$1" /mnt/b
    ./mount-checks /mnt/a /mnt/b >"$OUT/report" || true
    ;;
  two-clients)
    mount_share all-again "$1" /mnt/b
    mount_share small "$1" /mnt/small
    /usr/bin/python3 two_clients.py /mnt/a /mnt/b /mnt/small >"$OUT/report"
    ;;
  fsx) fsx -N 10000 -S 1 -P /tmp /mnt/a/fsx >"$OUT/report" ;;
esac
grep -E '^Summary|passed|A-OK' "$OUT/report"
