#!/usr/bin/env bash
# The volume loses what was not synced, and is down for a while. Its gateway goes on.
#   outage.sh nfs4|nfs
. ./prelude.sh

for protocol in nfs 9p; do
  mkdir /mnt/$protocol
  # With write=wait, NFS sends each write at once and does not commit it.
  eval "$(mount_line all "${protocol/nfs/$1}" /mnt/$protocol | sed 's/nosharecache/&,write=wait/')"
  mountpoint -q /mnt/$protocol
  : >/mnt/$protocol/$protocol
done
sync /mnt/9p/9p
ask_host note-disk

export -f ask_host
/usr/bin/python3 - <<'END'
import errno, os, subprocess
# Started first, since a child closes the files that it inherits, and NFS commits at every close.
cut = subprocess.Popen(["bash", "-ec", "read; ask_host lose-the-rest; ask_host check-loss"], stdin=subprocess.PIPE)
nfs, ninep = (os.open(f"/mnt/{name}/{name}", os.O_RDWR) for name in ("nfs", "9p"))
os.write(ninep, b"unstable")
os.write(nfs, b"unstable")
assert open("/mnt/9p/nfs").read() == "unstable"
cut.communicate(b"\n")
assert cut.returncode == 0
os.fsync(nfs)
try:
    os.fsync(ninep)
    raise SystemExit("fsync succeeded over lost data")
except OSError as error:
    assert error.errno == errno.EIO, error
END

ask_host kill
mkdir /mnt/nfs/after-nfs &
over_nfs=$!
mkdir /mnt/9p/after-9p &
over_9p=$!
sleep 3
kill -0 $over_nfs
kill -0 $over_9p
ask_host start
wait $over_nfs
wait $over_9p
[ "$(echo /mnt/9p/after-*)" = "/mnt/9p/after-9p /mnt/9p/after-nfs" ]
