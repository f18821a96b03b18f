"""What programs must see through two mounts of one folder.

    two_clients.py A B SMALL

SMALL is a mount with a quota of 1 MiB. It runs as root, and prints each check that fails.
"""

import collections
import contextlib
import errno
import fcntl
import mmap
import os
import sqlite3
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

Check = Callable[[Path, Path], None]
APPEND = os.O_WRONLY | os.O_APPEND
PAGE = mmap.PAGESIZE
A, B, SMALL = map(Path, sys.argv[1:4])
PROTOCOL = subprocess.check_output(["findmnt", "-no", "FSTYPE", A], text=True).strip()
CHECKS: list[Check] = []


def check(function: Check) -> Check:
    CHECKS.append(function)
    return function


def on(*protocols: str) -> Callable[[Check], Check]:
    return lambda function: check(function) if PROTOCOL in protocols else function


needs_locks = on("nfs4", "9p")


def expect(actual: object, expected: object) -> None:
    assert actual == expected, f"expected {expected!r:.200}, got {actual!r:.200}"


def shell(script: str, *arguments: Path, as_user: bool = False) -> str:
    user = ["setpriv", "--reuid=4100", "--regid=4100", "--clear-groups"] * as_user
    return subprocess.check_output([*user, "bash", "-ec", script, "-", *arguments], text=True, timeout=120)


@contextlib.contextmanager
def opened(flags: int, *paths: Path) -> Iterator[list[int]]:
    with contextlib.ExitStack() as stack:
        files = [os.open(path, flags, 0o666) for path in paths]
        for file in files:
            stack.callback(os.close, file)
        yield files


def in_turns(files: list[int]) -> Iterator[tuple[int, int]]:
    for turn in range(10):
        file = files[turn % len(files)]
        fcntl.lockf(file, fcntl.LOCK_EX)
        yield turn, file
        fcntl.lockf(file, fcntl.LOCK_UN)


def append_in_turns(flags: int, a: Path, b: Path) -> None:
    with opened(flags, a, b) as files:
        for turn, file in in_turns(files):
            os.write(file, b"%d\n" % turn)
    expect(a.read_text().split(), list("0123456789"))


# It comes first, while the gateway knows nothing of the kernel.
@needs_locks
def a_new_mount_appends_to_a_file_that_it_has_made_for_update(a: Path, b: Path) -> None:
    with opened(os.O_RDWR | os.O_CREAT, a):
        append_in_turns(APPEND, a, b)


@needs_locks
def a_counter_under_a_lock_loses_nothing(a: Path, b: Path) -> None:
    a.write_text("00")
    with opened(os.O_RDWR, a, b) as files:
        for _, file in in_turns(files):
            os.pwrite(file, b"%02d" % (int(os.pread(file, 2, 0)) + 1), 0)
    expect(a.read_text(), "10")


@needs_locks
def appends_under_a_lock_lose_nothing(a: Path, b: Path) -> None:
    a.touch()
    append_in_turns(APPEND, a, b)


@needs_locks
def nor_do_they_if_one_appender_made_the_file(a: Path, b: Path) -> None:
    append_in_turns(APPEND | os.O_CREAT, a, b)


@needs_locks
def nor_do_they_if_the_appenders_also_read(a: Path, b: Path) -> None:
    append_in_turns(os.O_RDWR | os.O_APPEND | os.O_CREAT, a, b)


@needs_locks
def nor_do_they_just_after_the_file_was_open_for_update(a: Path, b: Path) -> None:
    a.touch()
    with opened(os.O_RDWR, a, b):
        append_in_turns(APPEND, a, b)


@needs_locks
def writes_under_a_lock_at_what_was_the_end_are_no_appends(a: Path, b: Path) -> None:
    with opened(os.O_RDWR | os.O_CREAT, a, b) as files:
        for turn, file in in_turns(files[::-1]):
            os.pwrite(file, b"%d" % turn, 0)
    expect(a.read_text(), "9")


@check
def a_new_open_sees_what_the_other_client_closed(a: Path, b: Path) -> None:
    a.write_text("old")
    with b.open() as held:
        held.read()
        with a.open("r+") as writer:
            writer.write("new")
        expect(b.read_text(), "new")


@check
def a_shared_mapping_reaches_the_other_client(a: Path, b: Path) -> None:
    script = 'import mmap, sys; f = open(sys.argv[1], "w+b"); f.truncate(4); m = mmap.mmap(f.fileno(), 4); m[:2] = b"MM"; m.flush()'
    shell(f"umask 77; mkdir $1; /usr/bin/python3 -c '{script}' $1/f", a, as_user=True)
    expect(shell("cat $1/f", b, as_user=True), "MM\0\0")


@needs_locks
def sqlite_takes_rows_from_both_clients(a: Path, b: Path) -> None:
    clients = [sqlite3.connect(path, isolation_level=None) for path in (a, b)]
    clients[0].execute("create table rows(text)")
    for turn in range(10):
        clients[turn % 2].execute("insert into rows values(?)", [str(turn) * 1500])
    expect(clients[0].execute("select count(*), (select * from pragma_integrity_check) from rows").fetchone(), (10, "ok"))


@check
def a_copy_past_a_quota_fails_and_says_why(a: Path, b: Path) -> None:
    for copy in ("cp /tmp/large $1", "dd if=/tmp/large of=$1 bs=300000", "dd if=/tmp/large of=$1 bs=3M"):
        said = shell(f"head -c 4M /dev/zero | tr '\\0' x >/tmp/large; ! {copy} 2>&1; rm $1", SMALL / a.name)
        assert "Disk quota exceeded" in said or "No space left" in said, said


@check
def a_listing_ends_though_each_name_is_made_anew(a: Path, b: Path) -> None:
    a.mkdir()
    shell("cd $1; seq -f %0250g 600 | xargs touch", a)
    seen = collections.Counter[str]()
    for entry in os.scandir(b):
        seen[entry.name] += 1
        # NFS may read its first page again, and then meets the names that were new by that time.
        assert seen[entry.name] <= (1 if PROTOCOL == "9p" else 2), "a name keeps coming"
        os.unlink(entry.path)
        os.mknod(entry.path)
    expect(len(seen), 600)


@check
def a_user_can_make_a_whiteout(a: Path, b: Path) -> None:
    expect(shell("mknod $1 c 0 0; stat -c '%F %t %T' $2", a, b, as_user=True), "character special file 0 0\n")


@on("9p")
def writes_to_one_page_do_not_undo_each_other(a: Path, b: Path) -> None:
    a.write_text("......")
    with opened(os.O_RDWR, a, b) as files:
        for file in files:
            os.pread(file, 6, 0)
        os.pwrite(files[0], b"AA", 0)
        os.pwrite(files[1], b"BB", 4)
    expect(a.read_text(), "AA..BB")


@on("9p")
def a_reader_follows_a_growing_file(a: Path, b: Path) -> None:
    expect(shell("echo aaa >$1; exec 7<$2; cat <&7; echo bbb >>$1; sync $1; cat <&7", a, b), "aaa\nbbb\n")


@on("9p")
def appends_through_two_hard_links_lose_nothing(a: Path, b: Path) -> None:
    shell(": >$1; ln $1 $1.link; exec 7>>$1 8>>$1.link; echo one >&7; echo two >&8; echo three >&7", a)
    expect(a.read_text(), "one\ntwo\nthree\n")


@on("9p")
def two_clients_start_one_log_at_once(a: Path, b: Path) -> None:
    script = "for log in {1..10}; do echo a >>$1$log & echo b >>$2$log & wait; cat $1$log; done"
    expect(sorted(shell(script, a, b).split()), ["a"] * 10 + ["b"] * 10)


@on("9p")
def the_maker_of_a_log_goes_on_at_its_start_when_another_empties_it(a: Path, b: Path) -> None:
    expect(shell("exec 7>>$1; echo old >&7; : >$2; echo new >&7; cat $2", a, b), "new\n")


@on("9p")
def an_appender_goes_on_when_another_moves_its_folder(a: Path, b: Path) -> None:
    script = """mkdir $2; : >$2/log; exec 7>>$1/log; echo 1 >&7
    mv $2 $2.moved; echo 2 >>$2.moved/log; cat $1.moved/log >/dev/null; echo 3 >&7; cat $2.moved/log"""
    expect(shell(script, a, b), "1\n2\n3\n")


@on("9p")
def appends_of_many_processes_lose_nothing_with_no_lock(a: Path, b: Path) -> None:
    script = """: >$1; exec 9>>$1
    while [ ! -e /tmp/$$ ]; do [ -s $1 ] && : <>$1; done &
    for path in $1 $1 $1 $2; do
      (exec >>$path; for line in {1..60}; do echo $BASHPID $line; done) & writers+=($!)
      (for line in {1..15}; do echo $BASHPID $line >>$path; done) & writers+=($!)
    done
    wait ${writers[@]}; : >/tmp/$$; wait"""
    shell(script, a, b)
    lines = a.read_text().splitlines()
    expect((len(lines), len(set(lines))), (300, 300))


@on("9p")
def many_processes_open_one_file_for_update_at_once(a: Path, b: Path) -> None:
    shell(": >$1; for _ in {1..8}; do (for _ in {1..20}; do : <>$1; done) & all+=($!); done; for one in ${all[@]}; do wait $one; done", a)


@needs_locks
def a_write_lands_at_its_offset_once_the_append_flag_is_cleared(a: Path, b: Path) -> None:
    a.touch()
    with opened(APPEND, a, b) as (own, other):
        for _, (file, text) in zip(in_turns([own, other]), [(own, b"one "), (other, b"two ")]):
            os.write(file, text)
            os.fsync(file)
        expect(os.fstat(own).st_size, 8)
        os.write(own, b"six")
        fcntl.fcntl(own, fcntl.F_SETFL, 0)
        for offset in (8, 4, 0):
            os.pwrite(own, b"X", offset)
    expect(a.read_text(), "Xne Xwo Xix")


@check
def pages_are_written_back_in_place_while_the_file_is_open_to_append(a: Path, b: Path) -> None:
    with opened(os.O_RDWR | os.O_CREAT, a) as (mapped,), opened(APPEND, a) as (appender,):
        os.write(appender, b"a" * (PAGE + 10))
        with mmap.mmap(mapped, 0) as mapping:
            mapping[0] = mapping[PAGE] = ord("M")
            mapping.flush()
        os.pwrite(mapped, b"P", 1)
    expect(b.read_bytes(), b"MP" + b"a" * (PAGE - 2) + b"M" + b"a" * 9)


@on("9p")
def so_are_those_of_a_large_file_that_many_processes_use(a: Path, b: Path) -> None:
    size = 3 << 20
    with opened(os.O_RDWR | os.O_CREAT, a) as (mapped,):
        shell("for _ in 1 2 3; do (for _ in {1..50}; do [ -s $1 ] || :; done) & done; wait", a)
        os.write(mapped, b"a" * size)
        with mmap.mmap(mapped, 0) as mapping:
            mapping[:] = b"M" * size
            with opened(APPEND, a):
                mapping.flush()
    expect(b.read_bytes(), b"M" * size)


@on("9p")
def root_of_a_user_namespace_passes_the_mode_bits_of_its_own_files(a: Path, b: Path) -> None:
    expect(shell("mkdir -m 555 $1; ! mkdir $1/no 2>/dev/null; unshare -Ur mkdir $1/yes; ls $2", a, b, as_user=True), "yes\n")


@on("nfs4")
def a_file_that_is_open_only_for_writing_can_be_searched_and_read_ahead(a: Path, b: Path) -> None:
    a.write_bytes(b"data")
    with opened(os.O_WRONLY, b) as (file,):
        expect([os.lseek(file, 0, what) for what in (os.SEEK_DATA, os.SEEK_HOLE)], [0, 4])
        os.posix_fadvise(file, 0, 4, os.POSIX_FADV_WILLNEED)
    expect(b.read_bytes(), b"data")


@on("nfs4")
def what_is_preallocated_can_be_written_when_the_quota_is_used_up(a: Path, b: Path) -> None:
    promised, other = SMALL / "promised", SMALL / "other"
    with opened(os.O_WRONLY | os.O_CREAT | os.O_SYNC, promised, other) as files:
        os.posix_fallocate(files[0], 0, 1 << 20)
        try:
            os.write(files[1], b"x")
            raise AssertionError("the quota was not charged")
        except OSError as error:
            expect(error.errno, errno.EDQUOT)
        expect(os.write(files[0], bytes(1 << 20)), 1 << 20)
    promised.unlink()


def main() -> None:
    failed = 0
    for check in CHECKS:
        try:
            check(A / check.__name__, B / check.__name__)
        except (AssertionError, OSError, ValueError, sqlite3.Error, subprocess.SubprocessError):
            failed += 1
            print("FAIL", check.__name__, traceback.format_exc(-2), flush=True)
    print(f"{len(CHECKS) - failed} passed, {failed} failed")


main()
