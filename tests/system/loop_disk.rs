//! A file system of the test's own, on a loop device, whose power can be cut.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::home::succeeded;

/// `EXT4_IOC_SHUTDOWN`, with the flag that writes nothing more, not even the journal.
const SHUT_DOWN: &str = "import fcntl, os, struct, sys
top = os.open(sys.argv[1], 0)
os.write(1, b'?'), os.read(0, 1)
fcntl.ioctl(top, 0x8004587d, struct.pack('I', 2))";

/// Whatever uses it must be dropped first.
pub struct LoopDisk(TempDir);

fn run(command: &mut Command) {
    succeeded(command.output().unwrap());
}

impl LoopDisk {
    pub fn new(mebibytes: u64) -> Self {
        Self::made_by(mebibytes, Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096"]))
    }

    pub fn with_xfs(mebibytes: u64) -> Self {
        Self::made_by(mebibytes, Command::new("mkfs.xfs").arg("-q"))
    }

    fn made_by(mebibytes: u64, mkfs: &mut Command) -> Self {
        let disk = Self(TempDir::new().unwrap());
        File::create(disk.image()).unwrap().set_len(mebibytes << 20).unwrap();
        run(mkfs.arg(disk.image()));
        fs::create_dir(disk.top()).unwrap();
        disk.mount();
        disk
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.top().join(name)
    }

    fn image(&self) -> PathBuf {
        self.0.path().join("image")
    }

    fn top(&self) -> PathBuf {
        self.0.path().join("top")
    }

    fn mount(&self) {
        run(Command::new("mount").arg("-oloop").args([self.image(), self.top()]));
    }

    /// All that was not synced is lost, and every further write or sync fails.
    ///
    /// ext4 may report success for a sync that the cut catches halfway, and lose its data. No server would live to
    /// pass that on after a real cut, so `at_last_moment` runs microseconds before.
    pub fn cut_power(&self, at_last_moment: impl FnOnce()) {
        let mut python = Command::new("python3");
        python.args(["-c", SHUT_DOWN]).arg(self.top()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut cutter = python.spawn().unwrap();
        cutter.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        at_last_moment();
        succeeded(cutter.wait_with_output().unwrap());
    }

    pub fn restore_power(&self) {
        run(Command::new("umount").arg(self.top()));
        self.mount();
    }
}

impl Drop for LoopDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.top()).status();
    }
}
