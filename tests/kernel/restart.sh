#!/usr/bin/env bash
# Kills the server again and again while NFS is busy. No call may fail, and nothing may be lost.
#   restart.sh nfs4|nfs
. ./prelude.sh

mount_share all "$1" /mnt/nfs
mount_share all 9p /mnt/9p
head -c 3000000 /dev/urandom >/tmp/data
dd if=/tmp/data of=/mnt/9p/synced bs=1M conv=fsync status=none
exec 7</mnt/nfs/synced

# Each of these calls fails if it is carried out twice.
/usr/bin/python3 - <<'END' &
import itertools, os, threading
def churn(top):
    for count in itertools.count():
        if os.path.exists("/tmp/stop"):
            return print(top, "went round", count, "times")
        os.mkdir(top)
        os.close(os.open(f"{top}/a", os.O_CREAT | os.O_EXCL))
        os.link(f"{top}/a", f"{top}/b")
        os.rename(f"{top}/a", f"{top}/c")
        os.unlink(f"{top}/b")
        os.unlink(f"{top}/c")
        os.rmdir(top)
threading.excepthook = lambda failure: (print(failure, flush=True), os._exit(1))
for number in range(4):
    threading.Thread(target=churn, args=[f"/mnt/nfs/churn-{number}"]).start()
END
churn=$!
(for ((copy = 0; ; copy++)); do
  cp /tmp/data /mnt/nfs/closed-$copy
  dd if=/tmp/data of=/mnt/nfs/synced-$copy bs=1M conv=fsync status=none
  echo $copy >>/tmp/copied
  [ ! -e /tmp/stop ] || break
done) &
copier=$!

: >>/tmp/copied
for _ in $(seq 6); do
  before=$(wc -l </tmp/copied)
  while [ "$(wc -l </tmp/copied)" -lt $((before + 1)) ]; do kill -0 $copier; sleep 0.2; done
  ask_host kill
done
touch /tmp/stop
wait $churn
wait $copier
cmp /tmp/data - <&7

refused 'Input/output error|Connection reset' timeout 10 cat /mnt/9p/synced
umount /mnt/9p
mount_share all 9p /mnt/9p
cmp /tmp/data /mnt/9p/synced
while read -r copy; do cmp /tmp/data "/mnt/9p/synced-$copy"; done </tmp/copied
# If the verifier has changed, Linux lets `close` succeed and sends the data again up to a minute later.
sync /mnt/nfs/closed-*
while read -r copy; do cmp /tmp/data "/mnt/9p/closed-$copy"; done </tmp/copied
