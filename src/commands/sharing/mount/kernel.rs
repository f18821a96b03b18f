//! The two system calls that take root.
//!
//! Another user's command runs this program again through sudo, and sends it the call on standard input. So the ticket is
//! in no process's arguments and not in sudo's log, and no `mount.nfs` has to be installed.

use std::ffi::{CString, OsStr, OsString};
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use helixfs_wire::Escaped;
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use serde::{Deserialize, Serialize};

const CALL_BYTES: u64 = 64 << 10;

/// One protocol's arguments.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    /// The protocol's name in messages.
    pub name: String,
    pub file_system: String,
    pub source: String,
    pub options: String,
}

#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Uses the first attempt that this kernel supports.
    Mount {
        attempts: Vec<Attempt>,
        folder: OsString,
        is_read_only: bool,
    },
    Unmount {
        folder: OsString,
        is_lazy: bool,
    },
}

impl Call {
    /// For a mount, it returns the name of the attempt that worked.
    pub fn make(&self) -> Result<String> {
        if rustix::process::geteuid().is_root() { self.make_here() } else { self.make_through_sudo() }
    }

    fn make_here(&self) -> Result<String> {
        match self {
            Self::Mount { attempts, folder, is_read_only } => mount(attempts, folder, *is_read_only),
            Self::Unmount { folder, is_lazy } => unmount(folder, *is_lazy).map(|()| String::new()),
        }
    }

    fn make_through_sudo(&self) -> Result<String> {
        let (own, mut sudo) = (std::env::current_exe()?, Command::new("sudo"));
        sudo.arg("--").arg(&own).arg("as-root").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = sudo.spawn().context("that takes root, and sudo cannot be run")?;
        // If sudo has refused, nobody reads this.
        let _ = child.stdin.take().map(|mut input| serde_json::to_writer(&mut input, self));
        let outcome = serde_json::from_slice::<Result<String, String>>(&child.wait_with_output()?.stdout);
        let refused = || format!("that takes root, and sudo did not run {}", Escaped::path(&own));
        outcome.ok().with_context(refused)?.map_err(anyhow::Error::msg)
    }
}

fn mount(attempts: &[Attempt], folder: &OsStr, is_read_only: bool) -> Result<String> {
    let (mut flags, mut refusals) = (MountFlags::NOSUID | MountFlags::NODEV, Vec::new());
    flags.set(MountFlags::RDONLY, is_read_only);
    for Attempt { name, file_system, source, options } in attempts {
        match rustix::mount::mount(source, folder, file_system, flags, CString::new(&**options)?.as_c_str()) {
            Ok(()) => return Ok(name.clone()),
            // The kernel lacks the file system, the version, or else the minor version or the transport.
            Err(cause @ (Errno::NODEV | Errno::PROTONOSUPPORT | Errno::INVAL)) => {
                refusals.push(format!("{name}: {cause}"));
            }
            Err(cause @ (Errno::PERM | Errno::ACCESS)) => bail!(
                "{name}: {cause}; either this root may not mount, as in a container, or the gateway's log says why"
            ),
            Err(Errno::ROFS) => {
                bail!("{name}: the gateway leads to a mirror; mount it with a line from `helixfs share`")
            }
            Err(cause) => bail!("{name}: {cause}"),
        }
    }
    let advice = "`dmesg` may say more, and `helixfs get` and `put` need none";
    bail!("this kernel has no client that takes it ({}); {advice}", refusals.join("; "))
}

fn unmount(folder: &OsStr, is_lazy: bool) -> Result<()> {
    let mut flags = UnmountFlags::NOFOLLOW;
    flags.set(UnmountFlags::DETACH, is_lazy);
    match rustix::mount::unmount(folder, flags) {
        Err(Errno::BUSY) => bail!("it is in use; close what is open there, or cut that off with --lazy"),
        unmounted => Ok(unmounted?),
    }
}

/// What sudo runs.
pub fn answer_as_root() -> Result<()> {
    let call = serde_json::from_reader::<_, Call>(std::io::stdin().take(CALL_BYTES)).ok();
    let call = call.context("`as-root` is only for `helixfs mount`")?;
    let outcome = call.make_here().map_err(|error| format!("{error:#}"));
    Ok(std::io::stdout().write_all(&serde_json::to_vec(&outcome)?)?)
}
