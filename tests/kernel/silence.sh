#!/usr/bin/env bash
# An NFSv4 client holds two locks and a removed file, and loses its network for two minutes. Another wants one lock.
. ./prelude.sh

mount_share all nfs4 /mnt
export -f ask_host
/usr/bin/python3 - <<'END'
import errno, fcntl, os, subprocess, time

def run(command):
    subprocess.run(["bash", "-ec", command], check=True)

files = kept, wanted, removed = [os.open(f"/mnt/{name}", os.O_RDWR | os.O_CREAT | os.O_SYNC) for name in ("kept", "wanted", "removed")]
for file in files:
    os.write(file, b"before")
for file in kept, wanted:
    fcntl.lockf(file, fcntl.LOCK_EX)
run("ask_host remove")
os.fstatvfs(kept)

end = time.monotonic() + 120
run("ip link set eth0 down; ask_host contend")
time.sleep(end - time.monotonic())
run("ip link set eth0 up; echo 3 >/proc/sys/vm/drop_caches")

for file in kept, removed:
    os.write(file, b" after")
    assert os.pread(file, 99, 0) == b"before after"
run("ask_host check")
try:
    os.write(wanted, b" after")
    raise SystemExit("the holder was not told that its lock is lost")
except OSError as error:
    assert error.errno == errno.EIO, error
END
