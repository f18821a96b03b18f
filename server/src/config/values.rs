//! How each kind of value is read from a configuration file.

use std::fmt::Display;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use helixfs_backup::Location;
use helixfs_wire::{Name, Rights};
use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::endpoint::Endpoint;
use crate::settings_file::{list, one};
use crate::{address, parse, spelling};

/// A volume's log and its cache of archived data take this much by themselves.
const LEAST_LOCAL_LIMIT: u64 = 128 << 20;

fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T> {
    text.trim().parse().map_err(|cause| anyhow!("{cause}"))
}

pub fn required<'a, D: Deserializer<'a>, T: FromStr<Err: Display>>(from: D) -> Result<T, D::Error> {
    one(from, parse)
}

pub fn optional<'a, D: Deserializer<'a>, T: FromStr<Err: Display>>(from: D) -> Result<Option<T>, D::Error> {
    one(from, parse).map(Some)
}

pub fn several<'a, D: Deserializer<'a>, T: FromStr<Err: Display>>(from: D) -> Result<Vec<T>, D::Error> {
    list(from, parse)
}

pub fn endpoints<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<Endpoint>, D::Error> {
    several(from).map(|listed| if listed.is_empty() { vec![Endpoint::Off] } else { listed })
}

/// Defines functions for serde's `deserialize_with` that read a value as its flag does.
macro_rules! readers {
    ($($name:ident -> $value:ty = $read:ident($parse:expr);)*) => {$(
        pub fn $name<'a, D: Deserializer<'a>>(from: D) -> Result<$value, D::Error> {
            $read(from, $parse).map(Into::into)
        }
    )*};
}

readers! {
    ip -> Option<IpAddr> = one(address::ip);
    netagent -> Option<String> = one(address::netagent);
    host_names -> Vec<String> = list(address::host_name);
    networks -> Vec<IpNet> = list(parse::network);
    rights -> Option<Rights> = one(parse::rights);
    duration -> Duration = one(parse::duration);
    period -> Duration = one(whole_seconds);
    period_or_off -> Option<Duration> = one(|text| (!text.trim().eq_ignore_ascii_case("off")).then(|| whole_seconds(text)).transpose());
    lease -> Option<Duration> = one(parse::lease);
    rate -> Option<u64> = one(|text| Ok(parse::rate(text)?.0));
    location -> Location = one(|text| parse::local_path(text).and_then(|_| parse::<Location>(text)));
}

fn whole_seconds(text: &str) -> Result<Duration> {
    let period = parse::duration(text)?;
    let is_whole = !period.is_zero() && period.subsec_nanos() == 0;
    ensure!(is_whole, "expected a whole number of seconds or more, such as 15m or 1d");
    Ok(period)
}

pub fn count<'a, D: Deserializer<'a>, T: From<NonZeroUsize>>(from: D) -> Result<T, D::Error> {
    one(from, |text| {
        text.trim().parse::<NonZeroUsize>().map(T::from).ok().context("expected a whole number from 1 up")
    })
}

pub fn local_limit<'a, D: Deserializer<'a>>(from: D) -> Result<u64, D::Error> {
    one(from, |text| {
        let limit = parse::size(text)?.0.filter(|limit| *limit >= LEAST_LOCAL_LIMIT);
        limit.context("expected a size of 128M or more")
    })
}

pub fn path_in_volume<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<Name>, D::Error> {
    one(from, |text| {
        let meant = || spelling::suggest(Some(format!("/{}", text.rsplit(":/").next().unwrap_or(text))));
        ensure!(text.starts_with('/'), "expected a path in the volume that starts with `/`{}", meant());
        let path = Name::split_path(text.as_bytes())?;
        ensure!(!path.contains(&Name::dot_dot()), "write the folder's own path, without `..`");
        Ok(path)
    })
}

pub fn truth<'a, D: Deserializer<'a>>(from: D) -> Result<bool, D::Error> {
    let value = toml::Value::deserialize(from)?;
    let meant = match value.to_string().to_lowercase().trim_matches(['"', '\'']) {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    };
    let mistake =
        || D::Error::custom(format!("expected true or false, without quotes{}", spelling::suggest(meant)));
    value.as_bool().ok_or_else(mistake)
}
