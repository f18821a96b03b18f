#!/usr/bin/env bash
# Runs the README's shell commands as they stand, as an ordinary user who may use sudo.
. ./prelude.sh

cd ../..
# Building in the guest would take hours, so this cargo has the binary ready. packaging/check runs the real one.
provide "$1" /tmp/built
install -D -m 755 /dev/null /tmp/bin/cargo
cat >/tmp/bin/cargo <<'END'
#!/bin/sh
case $* in
  'run --release -- '*) shift 3 && exec /tmp/built/helixfs "$@" ;;
  'install --locked --path .') ln -s /tmp/built/helixfs /tmp/bin ;;
  *) grep -q " cargo $*\$" .ci/run ;;
esac
END
add_sudoer
chown user /tmp/bin
export PATH=/tmp/bin:/usr/bin
mapfile -t lines < <(awk '/^```/ { inside = $0 == "```sh"; next } inside' README.md)
[ ${#lines[@]} -eq 8 ]

mkfifo -m 666 /tmp/ready
as_user sh -c "${lines[0]}" >/tmp/ready &
[ "$(head -n1 /tmp/ready)" = ready ]
{
  printf '%s\n' "${lines[@]:1:5}"
  echo 'cmp README.md /mnt/README.md'
  printf '%s\n' "${lines[6]}"
  echo 'if cat /mnt/README.md; then exit 1; fi'
  printf '%s\n' "${lines[7]}"
} >/tmp/commands
as_user bash -eux /tmp/commands
refused 'not a mountpoint' mountpoint /mnt
