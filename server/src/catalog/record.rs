//! What a server or a netagent keeps in etcd. Readers ignore fields that they do not know.

use anyhow::{Error, Result};
use helixfs_wire::{PlainName, VolumeId};
use serde::{Deserialize, Serialize};

use crate::address;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub address: String,
    pub volumes: Vec<(PlainName, VolumeId)>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    address: String,
    volumes: Vec<StoredVolume>,
}

#[derive(Serialize, Deserialize)]
struct StoredVolume {
    name: PlainName,
    id: String,
}

impl Record {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let volumes =
            self.volumes.iter().map(|(name, id)| StoredVolume { name: name.clone(), id: id.to_string() });
        Ok(serde_json::to_vec(&Stored { address: self.address.clone(), volumes: volumes.collect() })?)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let Stored { address, volumes } = serde_json::from_slice(bytes)?;
        anyhow::ensure!(address.len() <= helixfs_wire::limits::ADDRESS_LENGTH, "the address is too long");
        let volumes =
            volumes.into_iter().map(|StoredVolume { name, id }| Ok((name, id.parse().map_err(Error::msg)?)));
        Ok(Self { address: address::server(&address)?, volumes: volumes.collect::<Result<_>>()? })
    }
}
