//! The kernel's table of mounts. Reading it touches no mount, and so cannot hang on one.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use helixfs_wire::Token;

pub struct Table(Vec<u8>);

impl Table {
    pub fn read() -> Result<Self> {
        std::fs::read("/proc/self/mounts").map(Self).context("cannot read /proc/self/mounts")
    }

    fn lines(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'\n')
    }

    /// Whether a token, or its ticket, is mounted anywhere.
    pub fn has(&self, token: &Token) -> bool {
        self.lines().any(|line| holds(line, token))
    }

    /// Whether it is what shows at a folder, with nothing mounted over it.
    pub fn shows(&self, token: &Token, folder: &Path) -> bool {
        let escape = |byte: &u8| match b" \t\n\\".contains(byte) {
            true => format!("\\{byte:03o}").into_bytes(),
            false => vec![*byte],
        };
        let folder = Vec::from_iter(folder.as_os_str().as_bytes().iter().flat_map(escape));
        let top = self.lines().rfind(|line| line.split(|&byte| byte == b' ').nth(1) == Some(&folder));
        top.is_some_and(|line| holds(line, token))
    }
}

fn holds(line: &[u8], token: &Token) -> bool {
    [token.ticket(), *token].iter().any(|name| String::from_utf8_lossy(line).contains(&name.reveal()))
}

#[cfg(test)]
mod tests {
    use helixfs_wire::{GrantId, Seal, VolumeId};

    use super::*;

    #[test]
    fn only_the_mount_on_top_shows() {
        let [below, above] = [1, 2].map(|grant| Token {
            volume: VolumeId([7; 16]),
            grant: GrantId(grant),
            seal: Seal([1; 16]),
        });
        let lines = format!(
            "h:/{} /my\\040mnt nfs4 rw 0 0\nh /my\\040mnt 9p aname={} 0 0\n",
            below.reveal(),
            above.ticket().reveal()
        );
        let (table, folder) = (Table(lines.into()), Path::new("/my mnt"));
        assert!(table.has(&below) && !table.shows(&below, folder));
        assert!(table.shows(&above, folder) && !table.shows(&above, Path::new("/my")));
    }
}
