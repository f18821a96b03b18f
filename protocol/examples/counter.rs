//! Adds one to the number in a file. Any number of these may run at once, and none loses a count.
//!
//!     helixfs share main:/ --rights rwl | cargo run -p helixfs-protocol --example counter 127.0.0.1:7420

use std::error::Error;
use std::time::Duration;

use helixfs_protocol::client::Client;
use helixfs_protocol::op::{Durability, IfExists, NewObject};
use helixfs_protocol::{Mode, Name, Settings, Token};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).ok_or("name a server, and give a token on standard input")?;
    let token = std::io::read_to_string(std::io::stdin())?.parse()?;
    println!("{}", count(&address, token).await?);
    Ok(())
}

pub async fn count(address: &str, token: Token) -> Result<u64, Box<dyn Error>> {
    let client = Client::connect(address, token).await?.with_patience(Duration::from_secs(60));
    let (top, file) = (client.resolve("").await?.handle, NewObject::File(IfExists::Reuse));
    client.create(top, &Name::new("counter")?, file, Settings::default(), Durability::Soon).await?;

    // WO keeps other writers out until the commit, and lets readers carry on.
    let counter = client.open("counter", Mode::WriteOriginal).await?;
    let text = String::from_utf8(counter.read().await?)?;
    let number = if text.is_empty() { 1 } else { text.trim().parse::<u64>()? + 1 };
    counter.replace(format!("{number}\n").as_bytes()).await?;
    counter.commit().await?;
    Ok(number)
}
