#!/usr/bin/env bash
# Runs the shell commands of docs/tasks/forks.md as they stand, against a server with no configuration.
. ./prelude.sh

provide "$1" /tmp/bin
PATH=/tmp/bin:$PATH
mkfifo /tmp/ready
helixfs serve >/tmp/ready &
[ "$(head -n1 /tmp/ready)" = ready ]

awk '/^```/ { inside = $0 == "```sh"; next } inside' ../../docs/tasks/forks.md >/tmp/walkthrough
bash -eu /tmp/walkthrough >/tmp/printed
# Its comments say what the commands print.
diff /tmp/printed <(sed -n 's/.*  # //p' /tmp/walkthrough)
[ "$(helixfs cat main:/site/build-number)" = 1 ]
