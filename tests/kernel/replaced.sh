#!/usr/bin/env bash
# Commands replace a database while SQLite is in a transaction on it.
. ./prelude.sh

mount_share all nfs4 /mnt/nfs4
mount_share all 9p /mnt/9p
sqlite3 /mnt/9p/db 'create table rows(text); insert into rows values(1)'
cp /mnt/9p/db /mnt/9p/copy
sqlite3 /mnt/9p/wal 'pragma journal_mode=wal; create table rows(text); insert into rows values(1)'
ask_host 'snapshot create main early'
ask_host 'get main:/copy copy'
export -f ask_host
/usr/bin/python3 - <<'END'
import contextlib, itertools, sqlite3, subprocess

def connect(protocol, name):
    return contextlib.closing(sqlite3.connect(f"/mnt/{protocol}/{name}", isolation_level=None))

for protocol in "nfs4", "9p":
    commands = "snapshot restore main early", "cp main:/copy main:/db", "put copy main:/db"
    cases = itertools.product(["db"], commands, ["begin", "begin immediate", "begin; delete from rows"])
    # A write-ahead log is never locked itself.
    for name, command, start in [*cases, ("wal", commands[0], "begin immediate")]:
        with connect(protocol, name) as db:
            db.executemany("insert into rows values(?)", [["x" * 3000]] * 5)
            for statement in start.split(";"):
                db.execute(statement)
            db.execute("select * from rows").fetchall()
            subprocess.run(["bash", "-ec", 'ask_host "$0"', command], check=True)
            try:
                db.execute("insert into rows values(?)", ["y" * 3000])
                db.execute("commit")
                raise SystemExit(f"{protocol}: the transaction went on after `{command}`")
            except sqlite3.OperationalError as error:
                print(protocol, command, start, error, sep=": ")
        with connect(protocol, name) as db:
            found = db.execute("select count(*), (select * from pragma_integrity_check) from rows").fetchone()
            assert found == (1, "ok"), (protocol, command, start, found)
END
