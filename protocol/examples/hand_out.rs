//! Makes a folder for a job, and prints a token that reaches only that folder, for an hour, up to 1 GiB.
//!
//!     helixfs share main:/ --rights rwlu | cargo run -p helixfs-protocol --example hand_out 127.0.0.1:7420 job-1

use std::error::Error;
use std::time::{Duration, SystemTime};

use helixfs_protocol::client::Client;
use helixfs_protocol::{Quota, Rights, Terms, Token};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [address, job] = &arguments[..] else {
        return Err("name a server and a job, and give a token on standard input".into());
    };
    let token = std::io::read_to_string(std::io::stdin())?.parse()?;
    println!("{}", hand_out(address, token, job).await?.reveal());
    Ok(())
}

pub async fn hand_out(address: &str, token: Token, job: &str) -> Result<Token, Box<dyn Error>> {
    let client = Client::connect(address, token).await?;
    client.make_folder(job).await?;
    client.write(&format!("{job}/README"), b"Leave the results here.\n").await?;
    let terms = Terms {
        expires: Some((SystemTime::now() + Duration::from_secs(3600)).into()),
        quota: Quota { bytes: Some(1 << 30), objects: None },
        label: job.to_owned(),
        .."rwlu".parse::<Rights>()?.into()
    };
    Ok(client.share(job, terms).await?)
}
