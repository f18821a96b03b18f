#!/usr/bin/env bash
# What packaging/check has built: the binary from git, and the Debian package with its units under systemd.
. ./prelude.sh

built=$1
checkout=$(realpath ../..)
cd /
# Nothing may depend on it.
mount -t tmpfs hidden "$checkout"

(
  export PATH=$built/git/bin:/usr/bin HELIXFS_HOME=/tmp/git
  mkfifo /tmp/ready
  helixfs serve >/tmp/ready &
  [ "$(head -n1 /tmp/ready)" = ready ]
  helixfs mount main:/ /mnt
  echo git >/mnt/note
  helixfs umount /mnt
  [ "$(helixfs cat main:/note)" = git ]
  kill $!
  wait $!
)

dpkg --install --path-include '/usr/share/*' "$built/helixfs.deb"
man helixfs-share | grep EXAMPLES
bash -n /usr/share/bash-completion/completions/helixfs
[ -s /usr/share/zsh/vendor-completions/_helixfs ]
[ -s /usr/share/fish/vendor_completions.d/helixfs.fish ]

# The server has the package's configuration. The gateway reaches it through a link.
cd /etc/helixfs
printf '%s\n' 'role = "netagent"' 'key_file = "link.key"' 'accept = 7422' 'listen = 7500' >netagent.toml
printf '%s\n' 'role = "gateway"' 'join = "127.0.0.1:7500"' 'nfs = 7501' '9p = "off"' 'http = 7502' >gateway.toml
helixfs netagent keygen link.key
chown helixfs-netagent link.key
helixfs netagent --key-file link.key --dial 127.0.0.1 --join 127.0.0.1 --offer main &

# systemd must be the first process, so it gets namespaces of its own, and starts only these units.
printf '[Unit]\nDefaultDependencies=no\n' | tee /etc/systemd/system/{sysinit,basic}.target >/dev/null
rm -rf /{lib,etc}/systemd/system/{sysinit,basic}.target.wants
container=other unshare --pid --fork --mount-proc /lib/systemd/systemd --show-status=no --unit=systemd-journald.service &
until manager=$(pgrep -x systemd) && [ -S /run/systemd/private ]; do sleep 0.2; done
inside() { nsenter --target "$manager" --pid --mount --root --wd "$@"; }
trap 'inside journalctl --no-pager --output cat --unit "helixfs*"' EXIT

inside systemctl start helixfs helixfs-netagent helixfs-gateway
for unit in helixfs helixfs-netagent helixfs-gateway; do
  inside systemctl show --property Before $unit | grep -w remote-fs-pre.target >/dev/null
done
inside systemctl is-active remote-fs-pre.target
sudo -u helixfs helixfs cap show main --token | helixfs cap add main
for gateway in 2049 7501; do
  helixfs mount main:/ /mnt --nfs $gateway
  echo $gateway >>/mnt/note
  helixfs umount /mnt
done
[ "$(helixfs cat main:/note | xargs)" = "2049 7501" ]

printf '%s\n' '[[export]]' 'name = "pub"' 'path = "/"' 'from = "127.0.0.1"' >>helixfs.toml
inside systemctl reload helixfs
until inside journalctl --unit helixfs | grep 'reloaded the configuration$'; do sleep 0.2; done
mount -t nfs -o retry=0 127.0.0.1:/pub /mnt
[ -s /mnt/note ]
umount /mnt

inside dpkg --purge helixfs
[ "$(inside systemctl show --property Result --property ActiveState --value helixfs | xargs)" = "success inactive" ]
[ -s /var/lib/helixfs/volumes/main/volume ]
