#!/usr/bin/env bash
# One token for x/ and y/, whose volumes are on two servers. That of y/ is down for a while.
. ./prelude.sh

for protocol in nfs4 nfs 9p; do
  mount_share both $protocol /mnt/$protocol
  cd /mnt/$protocol
  [ "$(cat x/f y/f)" = nearfar ]
  refused 'Read-only|Permission denied' mkdir new
  refused 'Read-only|Permission denied' touch new
  # Both volumes give their files the same numbers, so `cp` and `find` could take one for the other.
  [ "$(stat -c %d:%i . x y x/f y/f | sort -u | wc -l)" = 5 ]
  echo $protocol >x/moved
  mv x/moved y/$protocol
  refused 'cross-device' ln x/f y/link
done
[ "$(cat /mnt/9p/y/nfs /mnt/nfs/y/9p | xargs)" = "nfs 9p" ]
[ "$(cd /mnt/nfs && stat -c %d . x/f y/f | sort -u | wc -l)" = 3 ]
[ "$(cd /mnt/9p && stat -f -c %i . x y | sort -u | wc -l)" = 3 ]

# These have seen y/, but trust nothing that they have cached.
mkdir /mnt/uncached
eval "$(mount_line both nfs /mnt/uncached | sed 's/nolock/&,actimeo=0/')"
cat /mnt/uncached/y/f >/dev/null
ask_host kill
for protocol in nfs4 nfs 9p; do mount_share both $protocol /mnt/fresh-$protocol; done
for mount in uncached nfs4 9p fresh-nfs4 fresh-nfs fresh-9p; do
  [ "$(timeout 60 ls -l /mnt/$mount | awk '/^d/ {print $NF}' | xargs)" = "x y" ]
  echo $mount >/mnt/$mount/x/$mount
done
cat /mnt/fresh-{nfs4,nfs,9p}/y/f >/tmp/waited &
sleep 2
kill -0 $!
ask_host start
wait $!
[ "$(cat /tmp/waited)" = farfarfar ]

ask_host revoke
for mount in uncached nfs4 9p; do
  for folder in x y; do refused 'Permission denied' touch /mnt/$mount/$folder/late; done
done
