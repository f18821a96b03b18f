# shellcheck shell=bash
# Sourced by each script that runs in the guest.
set -Eeuo pipefail
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR

# The line that `helixfs share` printed for a share, aimed at the host and at a mount point.
#   mount_line SHARE nfs4|nfs|9p FOLDER
mount_line() {
  local -A mark=([nfs4]='mount -t nfs' [nfs]=vers=3 [9p]='mount -t 9p')
  grep -m1 "${mark[$2]}" "$OUT/$1.share" | sed "s|127.0.0.1|$HOST|; s|/mnt\$|$3|; s|-t nfs -o |&retry=0,nosharecache,|"
}

mount_share() {
  mkdir -p "$3"
  eval "$(mount_line "$@")"
  mountpoint -q "$3"
  # Linux would quietly fall back to version 3.
  [ "$2" != nfs4 ] || grep -q " $3 nfs4 .*vers=4.2" /proc/mounts
}

# Has the test on the host do something, and waits until it has.
ask_host() {
  echo "$1" >"$OUT/request.part"
  mv "$OUT/request.part" "$OUT/request"
  while [ -e "$OUT/request" ]; do sleep 0.1; done
}

# Runs a command that must fail with a message that matches a pattern.
refused() {
  local pattern=$1 message
  shift
  if message=$("$@" 2>&1); then
    echo "allowed: $*" >&2
    return 1
  fi
  grep -Eq "$pattern" <<<"$message" || { echo "$*: $message" >&2; return 1; }
}

# Runs a command that must succeed and print nothing.
silent() {
  local output
  output=$("$@")
  [ -z "$output" ] || { echo "$*: $output" >&2; return 1; }
}

# Makes the binary runnable by any user. Copying it would take the guest many seconds.
#   provide BINARY FOLDER
provide() {
  install -D /dev/null "$2/helixfs"
  mount --bind "$1" "$2/helixfs"
}

as_user() {
  setpriv --reuid 4100 --regid 4100 --clear-groups env HOME=/tmp/user "$@"
}

# Gives that user an account, and lets them use sudo with no password.
add_sudoer() {
  echo "127.0.0.1 $(hostname)" >>/etc/hosts
  useradd --uid 4100 --create-home --home-dir /tmp/user user
  echo 'user ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/user
}
