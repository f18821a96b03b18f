#!/usr/bin/env bash
# What only NFSv4 has, and what it shares with a 9P mount through another gateway.
. ./prelude.sh

mount_share all nfs4 /mnt/nfs4
mount_share all-again 9p /mnt/9p
cd /mnt/nfs4
operations() { awk -v name="$1:" '$1 == name { print $2 }' /proc/self/mountstats | sort -n | tail -1; }

head -c 5000000 /dev/urandom >/tmp/data
cp /tmp/data original
cp --reflink=always original clone
[ "$(operations CLONE)" -ge 1 ]
echo changed | dd of=original conv=notrunc status=none
cmp /tmp/data /mnt/9p/clone

/usr/bin/python3 - <<'END'
import fcntl, os, struct
data = open("/tmp/data", "rb").read()
source = os.open("clone", os.O_RDONLY)
for name, start, offset in [("whole", 0, 0), ("part", 4097, 7)]:
    target, done = os.open(name, os.O_RDWR | os.O_CREAT), 0
    while count := os.copy_file_range(source, target, 1 << 30, start + done, offset + done):
        done += count
    assert open(f"/mnt/9p/{name}", "rb").read() == bytes(offset) + data[start:], name
FICLONERANGE = 0x4020940D
fcntl.ioctl(target, FICLONERANGE, struct.pack("qQQQ", source, 8192, 4096, 0))
assert os.pread(target, 4100, 0) == data[8192:12288] + data[8186:8190]
END
# One for the whole file, and one for each MiB of the part.
[ "$(operations COPY)" = 6 ]

fallocate --punch-hole --offset 10000 --length 1000000 clone
[ $(($(stat -c '%b * 512' clone))) = $((12288 + 5001216 - 1007616)) ]
fallocate --length 6000000 clone
/usr/bin/python3 - <<'END'
import os
data, file = open("/tmp/data", "rb").read(), os.open("clone", os.O_RDONLY)
assert open("/mnt/9p/clone", "rb").read() == data[:10000] + bytes(10**6) + data[1010000:] + bytes(10**6)
found = [os.lseek(file, 0, os.SEEK_HOLE), os.lseek(file, 12288, os.SEEK_DATA), os.lseek(file, 1007616, os.SEEK_HOLE)]
assert found == [12288, 1007616, 5001216], found
assert os.fstat(file).st_blocks * 512 == 6000640, "the holes are preallocated"
END

setfattr -n user.colour -v green clone
setfattr -n user.shape -v round /mnt/9p/whole
[ "$(getfattr --absolute-names --only-values -n user.colour /mnt/9p/clone)" = green ]
[ "$(getfattr -d whole | sed -n 2p)" = 'user.shape="round"' ]
setfattr -x user.colour clone
refused 'No such attribute' getfattr -n user.colour /mnt/9p/clone

excludes() { flock "$1" flock -n -E 9 "$2" false || [ $? = 9 ]; }
excludes lock /mnt/9p/lock
excludes /mnt/9p/lock lock
sqlite3 db 'create table rows(writer, number)'
fill() { for number in $(seq 40); do echo "insert into rows values('$1', $number);"; done | sqlite3 -bail -cmd '.timeout 120000' "$1/db"; }
fill /mnt/nfs4 &
fill /mnt/9p
wait $!
for top in /mnt/nfs4 /mnt/9p; do
  [ "$(sqlite3 $top/db 'select count(*) from rows; pragma integrity_check' | xargs)" = '80 ok' ]
done

cp /tmp/data doomed
exec 7<doomed
rm /mnt/9p/doomed
echo 3 >/proc/sys/vm/drop_caches
cmp /tmp/data - <&7
