#!/usr/bin/env bash
# What people do with a disk, as an ordinary user, on each protocol.
. ./prelude.sh

work() {
  mkdir "$1/work-$2"
  cd "$1/work-$2"
  tar -C "$3" -cf - src | tar -xf -
  diff -r "$3/src" src
  rsync -a --delete src/ mirror/
  silent rsync -aic src/ mirror/
  git init -q -b main .
  git add src
  git -c user.name=test -c user.email=test@example.invalid commit -qm first
  git gc -q
  git fsck --no-progress
  git diff --exit-code
  echo 'int main(void) { return 7; }' >seven.c
  cc seven.c -o seven
  status=0; ./seven || status=$?
  [ $status = 7 ]
  [ "$(sqlite3 db 'create table t(v); insert into t values(1), (2); vacuum; select sum(v) from t')" = 3 ]
}

mkdir -m 777 /tmp/user
cp -r ../../gateway/src /tmp/user/
for protocol in nfs4 nfs 9p; do
  mount_share all $protocol /mnt/$protocol
  as_user bash -eo pipefail -c "$(declare -f silent work); work /mnt/$protocol $protocol /tmp/user"
  cmp "$OUT/expected" /mnt/$protocol/from-command
  cp "$OUT/expected" /mnt/$protocol/from-$protocol
done
cmp "$OUT/expected" /mnt/nfs/from-9p
cmp "$OUT/expected" /mnt/9p/from-nfs
diff -r /mnt/nfs/work-9p/src /mnt/9p/work-nfs/src

setfattr -n user.colour -v green /mnt/9p/from-9p
[ "$(getfattr --absolute-names -d /mnt/9p/from-9p | sed -n 2p)" = 'user.colour="green"' ]
setfattr -x user.colour /mnt/9p/from-9p
refused 'No such attribute' getfattr -n user.colour /mnt/9p/from-9p

mount_share all-again 9p /mnt/second
flock /mnt/9p/lock sh -c '! flock -n /mnt/second/lock true'
flock -n /mnt/second/lock true

# An unlinked file is still there for whoever has it open, though another client removed it.
exec 7</mnt/9p/from-command
rm /mnt/nfs/from-command
cmp "$OUT/expected" - <&7

# Subfolders, both minor versions of NFSv4, and the smallest and largest 9P messages.
mkdir /mnt/other
for line in \
  "$(mount_line all nfs /mnt/other | sed 's| /mnt/other|/work-nfs&|')" \
  "$(mount_line all nfs4 /mnt/other | sed 's|nodev|&,vers=4.1|; s| /mnt/other|/work-nfs&|')" \
  "$(mount_line all 9p /mnt/other | sed -E 's|aname=[a-z0-9]+|msize=4096,&/work-nfs|')" \
  "$(mount_line all 9p /mnt/other | sed -E 's|aname=[a-z0-9]+|msize=1048576,&/work-nfs|')"; do
  eval "$line"
  cp "$OUT/expected" /mnt/other/large
  cmp "$OUT/expected" /mnt/other/large
  diff -r /tmp/user/src /mnt/other/src
  umount /mnt/other
done
refused 'not supported' eval "$(mount_line all nfs4 /mnt/other | sed 's|nodev|&,vers=4.0|')"
