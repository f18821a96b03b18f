#!/usr/bin/env bash
# What a mount makes of links, quotas and a native client's lock.
. ./prelude.sh

for protocol in nfs4 nfs 9p; do
  team=/mnt/team-$protocol small=/mnt/small-$protocol
  mount_share team $protocol $team
  [ "$(cat $team/data/doc $team/loop/data/sub/../doc)" = oldold ]
  refused 'Read-only|Permission denied' bash -c "echo x >$team/loop/data/doc"
  echo mine >$team/$protocol
  refused 'cross-device' ln $team/$protocol $team/loop/hard
  mv $team/$protocol $team/loop/moved-$protocol
  [ "$(cat $team/loop/moved-$protocol)" = mine ]
  refused 'loop|Too many levels' timeout 60 find $team

  mount_share small $protocol $small
  [ "$(df --output=size,itotal $small | tail -n1 | xargs)" = '1024 3' ]
  # Over 9P, Linux 6.12 passes no other error of a write on.
  full='quota exceeded'
  [[ $protocol != 9p || $(uname -r) = 6.1.* ]] || full='No space left'
  refused "$full" dd if=/dev/zero of=$small/large bs=1100K count=1 conv=fsync
  refused 'quota exceeded' touch $small/{a,b,c}
  rm $small/{large,a,b}
done

ask_host hold
cat /mnt/team-nfs4/held >/tmp/nfs4 &
over_nfs4=$!
cat /mnt/team-nfs/held >/tmp/nfs &
over_nfs=$!
cat /mnt/team-9p/held >/tmp/9p &
over_9p=$!
cat /mnt/team-9p/held &
interrupted=$!
sleep 2
kill $interrupted
status=0; wait $interrupted || status=$?
[ $status = 143 ]
ask_host commit
wait $over_nfs4
wait $over_nfs
wait $over_9p
[ "$(cat /tmp/nfs4 /tmp/nfs /tmp/9p)" = newnewnew ]

cd /mnt/team-9p/data
ask_host unlink
refused 'Permission denied' cat doc
