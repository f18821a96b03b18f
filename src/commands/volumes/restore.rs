//! `restore`.

use anyhow::Result;
use helixfs_backup::{Restored, Restoring};
use helixfs_server::{home, shell};

use super::backup;
use crate::cli::RestoreArguments;
use crate::commands::output;
use crate::progress;

pub fn run(RestoreArguments { volumes, backups, backup, data, end_shares }: RestoreArguments) -> Result<()> {
    let flag = data.as_ref().map(|data| format!(" --data {}", shell::word(&data.to_string_lossy())));
    let data = data.map_or_else(home::volumes_folder, Ok)?;
    let what = Restoring { backup: backup.as_deref(), volumes: &volumes, ends_shares: end_shares };
    let Restored { backup, taken, volumes, left_out } = backup::with_repository(backups, |repository| {
        helixfs_backup::restore(repository, &what, &data, &progress::staged())
    })?;
    let taken = output::time(taken, false);
    for (name, valid) in &volumes {
        remark!("Restored {name} from the backup {backup}, as it was at {taken}.");
        if end_shares {
            remark!(
                "  Only its owner's token works. Its users need new passwords: `helixfs user passwd {name} USER`."
            );
        } else if valid.tokens + valid.passwords > 0 {
            let [tokens, passwords] = [(valid.tokens, "token"), (valid.passwords, "password")]
                .map(|(count, thing)| output::counted(count, thing));
            remark!(
                "  The {tokens} and {passwords} that it had then work again, even if they were revoked or changed since."
            );
            remark!(
                "  `helixfs grants {name}:/` lists them. To end them all, remove the volume and restore with --end-shares."
            );
        }
    }
    if !left_out.is_empty() {
        let others = Vec::from_iter(left_out.iter().map(|name| name.as_str())).join(", ");
        remark!("Commits since then that spanned {others} too are now split.");
    }
    remark!(
        "`helixfs serve{}` serves them from its next start. The originals must stay stopped.",
        flag.unwrap_or_default()
    );
    Ok(())
}
