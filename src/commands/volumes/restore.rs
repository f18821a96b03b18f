//! `restore`.

use anyhow::Result;
use helixfs_backup::{Restored, Restoring};
use helixfs_server::{home, shell};
use helixfs_volumes::replication::Shares;

use super::backup;
use crate::cli::RestoreArguments;
use crate::commands::output;
use crate::progress;

pub fn run(arguments: RestoreArguments) -> Result<()> {
    let RestoreArguments { volumes, backups, backup, data, keep_shares, end_shares, new_name } = arguments;
    let flag = data.as_ref().map(|data| format!(" --data {}", shell::word(&data.to_string_lossy())));
    data.iter().try_for_each(|data| helixfs_server::parse::local_path(&data.to_string_lossy()).map(drop))?;
    let data = data.map_or_else(home::volumes_folder, Ok)?;
    let shares = match (keep_shares, end_shares || new_name.is_some()) {
        (true, _) => Shares::Keep,
        (_, true) => Shares::End,
        _ => Shares::Suspend,
    };
    let what =
        Restoring { backup: backup.as_deref(), volumes: &volumes, shares, new_name: new_name.as_ref() };
    let restored = backup::with_repository(backups, |repository| {
        helixfs_backup::restore(repository, &what, &data, &progress::staged())
    })?;
    restored.iter().for_each(|restored| report(restored, shares));
    remark!("`helixfs serve{}` serves them from its next start.", flag.unwrap_or_default());
    if new_name.is_none() {
        remark!(
            "They take the place of the originals, and stop those under the same etcd. Stop any others yourself."
        );
    }
    Ok(())
}

fn report(Restored { name, backup, taken, holders, left_out }: &Restored, shares: Shares) {
    remark!("Restored {name} from the backup {backup}, as it was at {}.", output::time(*taken, false));
    let [tokens, passwords] = [(holders.tokens, "token"), (holders.passwords, "password")]
        .map(|(count, thing)| output::counted(count, thing));
    match shares {
        Shares::End => remark!(
            "  Only its owner's token works. Its users need new passwords: `helixfs user passwd {name} USER`."
        ),
        _ if holders.tokens + holders.passwords == 0 => {}
        Shares::Keep => remark!(
            "  The {tokens} and {passwords} that it had then work again, even if they were revoked since."
        ),
        Shares::Suspend => {
            remark!(
                "  The {tokens} and {passwords} that it had then are suspended, as they may have been revoked since."
            );
            remark!(
                "  `helixfs grants {name}:/` lists them, and `helixfs grants resume {name}:/ [GRANT]` brings them back."
            );
        }
    }
    if !left_out.is_empty() {
        let others = Vec::from_iter(left_out.iter().map(|name| name.as_str())).join(", ");
        remark!("  Commits since then that spanned {others} too are now split.");
    }
}
