//! An ext4 file system of the test's own, on a loop device, whose power can be cut.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::home::succeeded;

/// `EXT4_IOC_SHUTDOWN`, with the flag that writes nothing more, not even the journal.
const SHUT_DOWN: &str =
    "import fcntl, os, struct, sys; fcntl.ioctl(os.open(sys.argv[1], 0), 0x8004587d, struct.pack('I', 2))";

/// Whatever uses it must be dropped first.
pub struct LoopDisk(TempDir);

fn run(command: &mut Command) {
    succeeded(command.output().unwrap());
}

impl LoopDisk {
    pub fn new(mebibytes: u64) -> Self {
        let disk = Self(TempDir::new().unwrap());
        File::create(disk.image()).unwrap().set_len(mebibytes << 20).unwrap();
        run(Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096"]).arg(disk.image()));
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
    pub fn cut_power(&self) {
        run(Command::new("python3").args(["-c", SHUT_DOWN]).arg(self.top()));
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
