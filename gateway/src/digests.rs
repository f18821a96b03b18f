//! The parts of the digests by which calls and clients are recognised.

use std::net::{IpAddr, Ipv6Addr};

use ring::digest::Context;

pub fn address_bytes(address: Option<IpAddr>) -> [u8; 16] {
    match address {
        Some(IpAddr::V4(address)) => address.to_ipv6_mapped(),
        Some(IpAddr::V6(address)) => address,
        None => Ipv6Addr::UNSPECIFIED,
    }
    .octets()
}

pub fn shortened<const N: usize>(hash: Context) -> [u8; N] {
    let digest = hash.finish();
    std::array::from_fn(|index| digest.as_ref()[index])
}
