//! What a netagent needs to pass a client's connection on without being able to read it.
//!
//! It routes by the name in the TLS hello, which is the volume's id. So clients need no special case.

use std::io;

use helixfs_wire::{Fingerprint, VolumeId};
use rustls::AlertDescription;
use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::TcpStream;

use super::tls;

/// Our clients' hellos have about 300 bytes.
const HELLO_BYTES: usize = 8 << 10;
/// No TLS record starts with this.
const PASSED_ON: u8 = b'N';

/// The start of a client's connection, which is all of it that is not encrypted.
pub struct ClientHello {
    /// Absent if the client asks for whichever server answers.
    pub wanted: Option<Fingerprint>,
    /// All that has been read.
    pub bytes: Vec<u8>,
}

impl ClientHello {
    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let (mut acceptor, mut bytes, mut piece) = (Acceptor::default(), Vec::new(), [0; 1024]);
        while bytes.len() < HELLO_BYTES {
            let count = stream.read(&mut piece).await?;
            if count == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            bytes.extend_from_slice(&piece[..count]);
            let mut unread = &piece[..count];
            while !unread.is_empty() {
                acceptor.read_tls(&mut unread)?;
            }
            if let Some(hello) = acceptor.accept().map_err(|(error, _)| io::Error::other(error))? {
                let wanted = hello.client_hello().server_name().and_then(tls::id_named);
                return Ok(Self { wanted, bytes });
            }
        }
        Err(io::Error::other("a TLS hello is too long"))
    }

    /// What to send to the volume's server. That then serves no other volume on the connection, and
    /// does not take the sender's address for the client's.
    pub fn passed_on(&self, volume: VolumeId) -> Vec<u8> {
        [&[PASSED_ON][..], &volume.0, &self.bytes].concat()
    }
}

/// The volume for which a connection has been passed on, if it has been.
pub(super) async fn passed_on_for(stream: &mut TcpStream) -> io::Result<Option<VolumeId>> {
    let (mut first, mut volume) = ([0], [0; 16]);
    if stream.peek(&mut first).await? == 0 || first != [PASSED_ON] {
        return Ok(None);
    }
    stream.read_exact(&mut first).await?;
    stream.read_exact(&mut volume).await?;
    Ok(Some(VolumeId(volume)))
}

/// Why a connection is not passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    NotOffered,
    /// The volume may be offered, so its mounts must wait.
    OutOfReach,
    /// Mounts must wait here too, until the two netagents have the same key.
    WrongLinkKey,
}

impl Rejection {
    pub(super) const fn description(self) -> AlertDescription {
        match self {
            Self::NotOffered => AlertDescription::UnrecognisedName,
            Self::OutOfReach => AlertDescription::InternalError,
            Self::WrongLinkKey => AlertDescription::UnknownPSKIdentity,
        }
    }

    /// A fatal TLS alert (RFC 8446, section 6), which needs no key before the server's hello.
    pub fn alert(self) -> [u8; 7] {
        [21, 3, 3, 0, 2, 2, self.description().into()]
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn a_hello_names_its_volume_however_it_is_split() {
        let wanted = Some(VolumeId([9; 16]));
        let (client, mut server) = tokio::io::duplex(7);
        let connecting =
            tls::connector(wanted, None).unwrap().connect(tls::server_name(wanted).unwrap(), client);
        let opening = tokio::select! {
            _ = connecting => unreachable!(),
            opening = ClientHello::read(&mut server) => opening.unwrap(),
        };
        assert_eq!(opening.wanted, wanted);
        for length in 0..opening.bytes.len() {
            assert!(ClientHello::read(&mut &opening.bytes[..length]).await.is_err());
        }
    }

    #[tokio::test]
    async fn an_endless_hello_is_cut_short() {
        let (mut client, mut server) = tokio::io::duplex(1 << 16);
        client.write_all(&[&[22, 3, 1, 0x3f, 0xff][..], &[1; 2 * HELLO_BYTES - 2]].concat()).await.unwrap();
        assert_eq!(
            ClientHello::read(&mut server).await.err().unwrap().to_string(),
            "a TLS hello is too long"
        );
    }
}
