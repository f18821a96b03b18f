//! `status`: every volume and server that the user knows of, and how each is.

mod health;
mod servers;
mod volumes;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use helixfs_protocol::{Agent, Caller, PlainName, op};

use super::output;
use crate::home::Keyring;

const AT_ONCE: usize = 64;
/// For all that is asked of one volume or server.
const PATIENCE: Duration = Duration::from_secs(5);

/// With names, it shows only those entries of the keyring.
pub async fn show(names: &[PlainName], json: bool) -> Result<()> {
    let keyring = Keyring::open()?;
    if !names.is_empty() {
        let named =
            names.iter().map(|name| Ok((name.clone(), keyring.get(name)?))).collect::<Result<Vec<_>>>()?;
        let (rows, damage) = volumes::held(&named, json).await;
        output::table(&volumes::HEADINGS, rows, json)?;
        return health::show(&damage, json);
    }
    let entries = keyring.entries()?;
    let ((mut rows, damage), survey) = tokio::join!(volumes::held(&entries, json), servers::survey(&entries));
    let survey = survey?;
    rows.extend(volumes::others(&survey.servers, &entries).await);
    if json {
        return output::table(&[], rows.into_iter().chain(survey.rows()), json);
    }
    output::table(&volumes::HEADINGS, rows, json)?;
    std::io::Write::write_all(&mut std::io::stdout(), b"\n")?;
    output::table(&servers::HEADINGS, survey.rows(), json)?;
    health::show(&damage, json)
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(PATIENCE, work).await.ok().context("it does not answer")?
}

/// The quickest of a few round trips, as this process is busy with other servers too.
async fn ping(agent: &(dyn Agent + 'static)) -> Result<RoundTrip> {
    let mut best = Duration::MAX;
    for _ in 0..2 {
        let start = Instant::now();
        agent.ask(&Caller::stranger(), op::Ping {}).await?;
        best = best.min(start.elapsed());
    }
    Ok(RoundTrip(best.as_micros() as f64 / 1000.0))
}

/// In milliseconds.
#[derive(Clone, Copy, serde::Serialize)]
struct RoundTrip(f64);

impl std::fmt::Display for RoundTrip {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.1} ms", self.0)
    }
}

fn cell(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}
