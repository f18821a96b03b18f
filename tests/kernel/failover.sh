#!/usr/bin/env bash
# SQLite, a synced counter and a lock go through kills and partitions of the primary.
#   failover.sh FAULTS
. ./prelude.sh

ip route add default via "$HOST"
mount_share all nfs4 /mnt/one
cd /mnt/one
exec 7>locked
flock 7
sqlite3 db 'create table rows (number integer primary key)'

# It notes how long each step took, and that each acknowledged one is there.
python3 - <<'PYTHON' &
import os, sqlite3, sys, time
sys.excepthook = lambda _, error, __: print(repr(error), getattr(error, "sqlite_errorname", ""), file=sys.stderr)
db, counter, count = sqlite3.connect("db", timeout=60), os.open("counter", os.O_RDWR | os.O_CREAT), 0
with open("/tmp/steps", "w", buffering=1) as steps:
    while not os.path.exists("/tmp/stop"):
        start, count = time.monotonic(), count + 1
        with db:
            db.execute("insert into rows values (?)", (count,))
        os.pwrite(counter, b"x", count - 1)
        os.fsync(counter)
        print(f"{time.monotonic() - start:.2f}", file=steps)
PYTHON
worker=$!

goes_on() {
  local before
  before=$(wc -l </tmp/steps)
  while [ "$(wc -l </tmp/steps)" -le $((before + 2)) ]; do
    kill -0 "$worker"
    sleep 0.2
  done
}
until [ -e /tmp/steps ]; do sleep 0.2; done
faults=(kill cut)
for ((round = 0; round < $1; round++)); do
  goes_on
  echo "fault $round"
  ask_host "${faults[round / 2 % 2]}"
  goes_on
  ask_host restore
done
touch /tmp/stop
wait "$worker"

echo held >&7
sync locked
ask_host try-lock
count=$(wc -l </tmp/steps)
exec 7>&-
cd /
umount /mnt/one
mount_share all nfs4 /mnt/one
[ "$(sqlite3 /mnt/one/db 'pragma integrity_check; select count(*), max(number) from rows')" = "ok"$'\n'"$count|$count" ]
[ "$(tr -dc x </mnt/one/counter | wc -c)" = "$count" ]
echo "$count steps; the longest took: $(sort -rn /tmp/steps | head -n "$1" | xargs)"
