#!/usr/bin/env bash
# One NFSv4 mount holds a lock and a removed file while things stop. Two others, through a second gateway, want the lock.
. ./prelude.sh

mount_share all nfs4 /mnt/holder
mount_share all-again nfs4 /mnt/rival
mount_share all-again 9p /mnt/9p
export -f ask_host
/usr/bin/python3 - <<'END'
import errno, fcntl, mmap, os, subprocess, threading, time

def host(request):
    subprocess.run(["bash", "-ec", f"ask_host {request}"], check=True)

def try_lock(path):
    file = os.open(path, os.O_RDWR | os.O_CREAT)
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return file
    except BlockingIOError:
        os.close(file)

def read_at_server(file):
    fcntl.fcntl(file, fcntl.F_SETFL, os.O_DIRECT)
    buffer = mmap.mmap(-1, 4096)
    return buffer[:os.preadv(file, [buffer], 0)]

lock = try_lock("/mnt/holder/lock")
os.write(lock, b"locked")
removed = os.open("/mnt/holder/removed", os.O_RDWR | os.O_CREAT)
os.write(removed, b"still here")
for file in lock, removed:
    os.fsync(file)
os.unlink("/mnt/9p/removed")

winners = []
def compete(path):
    while not winners:
        if try_lock(path) is not None:
            winners.append(path)
        time.sleep(0.1)
threading.excepthook = lambda failure: (print(failure, flush=True), os._exit(1))
for top in "rival", "9p":
    threading.Thread(target=compete, args=[f"/mnt/{top}/lock"], daemon=True).start()

def require_all_held():
    assert (read_at_server(lock), read_at_server(removed)) == (b"locked", b"still here")
    time.sleep(2)
    assert not winners, winners

host("kill-gateway")
time.sleep(3)
host("start-gateway")
require_all_held()

host("restart-volume")
assert try_lock("/mnt/9p/unrelated") is not None
time.sleep(3)
require_all_held()

# With nothing left to renew them, the holder's locks end after three leases.
host("kill-gateway")
while not winners:
    time.sleep(0.5)
host("start-gateway")
try:
    read_at_server(lock)
    raise SystemExit("the holder was not told that its lock is lost")
except OSError as error:
    assert error.errno == errno.EIO, error
END
