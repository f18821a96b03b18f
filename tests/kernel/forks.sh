#!/usr/bin/env bash
# A job builds a git checkout in forks of two servers' volumes, while the originals stay mounted.
. ./prelude.sh

export GIT_{AUTHOR,COMMITTER}_{NAME=job,EMAIL=job@example.invalid}
mount_share sources nfs4 /mnt/sources
mount_share products 9p /mnt/products
cd /mnt/sources
echo 'int main(void) { return VERSION; }' >main.c
git init -q .
git add .
git commit -qm first
cd /

# Builds a version in new forks, each over the protocol that its original is not mounted with.
build() {
  sync
  ask_host fork
  mount_share job-sources 9p /mnt/job-sources
  mount_share job-products nfs4 /mnt/job-products
  git clone -q /mnt/job-sources /mnt/job-products/checkout-"$1"
  cc -DVERSION="$1" -o /mnt/job-products/program /mnt/job-products/checkout-"$1"/main.c
  echo "$1" >/mnt/job-sources/version
  git -C /mnt/job-sources add version
  git -C /mnt/job-sources commit -qm "version $1"
  umount /mnt/job-sources /mnt/job-products
}

# NFS keeps attributes for a while, and asks again when a folder is opened.
published() {
  local built=0
  ls /mnt/sources >/dev/null
  /mnt/products/program 2>/dev/null || built=$?
  echo "$(cat /mnt/sources/version 2>/dev/null) $built $(cd /mnt/products && echo checkout-*)"
}

build 1
[ "$(published)" = " 127 checkout-*" ]
ask_host commit
[ "$(published)" = "1 1 checkout-1" ]
git -C /mnt/products/checkout-1 fsck
silent git -C /mnt/products/checkout-1 status --porcelain
ask_host snapshot

build 2
echo mine >/mnt/sources/version
ask_host conflict
[ "$(published)" = "mine 1 checkout-1" ]
mount_share job-products nfs /mnt/job-products
ask_host drop
refused 'Permission denied' touch /mnt/job-products/late
[ "$(published)" = "mine 1 checkout-1" ]

rm -r /mnt/products/checkout-1
[ "$(cat /mnt/sources/.snapshots/built/version)" = 1 ]
[ "$(stat -c %i /mnt/sources/{.snapshots/built/,}main.c | sort -u | wc -l)" = 2 ]
silent find /mnt/sources /mnt/products -maxdepth 1 -name .snapshots
git -C /mnt/products/.snapshots/built/checkout-1 fsck
refused 'Read-only|Permission denied' touch /mnt/sources/.snapshots/built/new
mount_share past nfs /mnt/past
[ "$(cat /mnt/past/version)" = 1 ]
refused 'Read-only|Permission denied' rm /mnt/past/version
refused 'No such file' ls /mnt/past/.snapshots

ask_host restore
[ "$(published)" = "1 1 checkout-1" ]
git -C /mnt/sources fsck
[ "$(git -C /mnt/sources log --format=%s -1)" = "version 1" ]
