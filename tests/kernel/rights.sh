#!/usr/bin/env bash
# Root on the client, against shares that allow less than root would like.
. ./prelude.sh

for protocol in nfs4 nfs 9p; do
  mount_share reader $protocol /mnt/reader-$protocol
  pushd /mnt/reader-$protocol >/dev/null
  [ "$(cat doc)" = text ]
  for change in 'echo x >>doc' 'echo x >new' 'truncate -s0 doc' 'chmod 777 doc' 'chown 1 doc' 'touch doc' \
    'rm -f doc' 'mv doc new' 'ln doc new' 'ln -s doc new' 'mkdir new' 'rmdir folder' 'mkfifo new'; do
    refused 'Read-only|Permission denied' bash -c "$change"
  done
  popd >/dev/null

  mount_share dropbox $protocol /mnt/dropbox-$protocol
  cp prelude.sh /mnt/dropbox-$protocol/$protocol
  refused 'Permission denied' ls /mnt/dropbox-$protocol
  refused 'Permission denied' cat /mnt/dropbox-$protocol/theirs
  refused 'Permission denied' cp prelude.sh /mnt/dropbox-$protocol/theirs

  mount_share fixed $protocol /mnt/fixed-$protocol
  (umask 0333 && echo mine >/mnt/fixed-$protocol/$protocol)
  [ "$(stat -c %u:%g:%s /mnt/fixed-$protocol/$protocol)" = 4100:4200:5 ]
  refused 'not permitted' chown 0 /mnt/fixed-$protocol/$protocol

  mount_share doomed $protocol /mnt/doomed-$protocol
done
ask_host compare

# Direct reads, so that each one reaches the server.
read_open() { /usr/bin/python3 -c 'import fcntl, mmap, os
fcntl.fcntl(0, fcntl.F_SETFL, os.O_DIRECT); os.preadv(0, [mmap.mmap(-1, 4096)], 0)' <&"$1"; }

exec 3</mnt/doomed-nfs4/leaving/doc 4</mnt/doomed-nfs4/doc
exec 5</mnt/doomed-nfs/leaving/doc 6</mnt/doomed-9p/leaving/doc 7</mnt/doomed-nfs/doc 8</mnt/doomed-9p/doc
for descriptor in 3 4 5 6 7 8; do read_open $descriptor; done
ask_host move-out
for descriptor in 3 5 6; do refused 'Stale file handle' read_open $descriptor; done
ask_host revoke
for descriptor in 4 7 8; do refused 'Permission denied' read_open $descriptor; done
for protocol in nfs4 nfs 9p; do
  refused 'Permission denied' bash -c "echo x >/mnt/doomed-$protocol/doc"
  refused 'Permission denied' mkdir /mnt/doomed-$protocol/new
  refused 'denied|not permitted|cannot mount' eval "$(mount_line doomed $protocol /media)"
done
