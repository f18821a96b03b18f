//! The catalog file, and which one is in use.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use helixfs_wire::Escaped;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde::{Deserialize, Deserializer};
use url::{Position, Url};

use crate::settings_file::{Document, Quoting};
use crate::{address, home, key_file, parse, settings_file};

const VARIABLE: &str = "HELIXFS_CATALOG";
const USUAL_FILE: &str = "catalog.toml";
const USUAL_PREFIX: &str = "/helixfs/";
const ETCD_PORT: u16 = 2379;
const PASSWORD_IN_URL: &str = "a URL takes no password; set `user` and `password_file` in a catalog file";

#[derive(Clone)]
pub enum CatalogSource {
    Off,
    File(PathBuf),
    Etcd(Vec<String>),
}

impl CatalogSource {
    /// The source that the flag names, or else the one that the environment names.
    pub fn given(flag: Option<&str>) -> Result<Option<Self>> {
        let variable = std::env::var_os(VARIABLE).filter(|value| !value.is_empty());
        match (flag, variable) {
            (Some(text), _) => text.parse().map(Some).context("--catalog"),
            (None, Some(text)) => text.to_string_lossy().parse().map(Some).context(VARIABLE),
            (None, None) => Ok(None),
        }
    }
}

impl FromStr for CatalogSource {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.trim() {
            off if off.is_empty() || off.eq_ignore_ascii_case("off") => Self::Off,
            urls if urls.contains("://") => Self::Etcd(urls_in(urls)?),
            bare if bare.contains(':') && !bare.contains('/') && !Path::new(bare).exists() => {
                bail!("expected a file, or a URL that starts with http:// or https://")
            }
            login if login.split_once('@').is_some_and(|(user, _)| user.contains(':')) => {
                bail!(PASSWORD_IN_URL)
            }
            file => Self::File(parse::local_path(file)?),
        })
    }
}

/// One endpoint of etcd, as `SCHEME://HOST:PORT`.
fn etcd_url(text: &str) -> Result<String> {
    ensure!(!text.contains('@'), PASSWORD_IN_URL);
    let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let parse = || {
        let (scheme, rest) =
            text.split_once("://").filter(|(scheme, _)| ["http", "https"].contains(scheme))?;
        // Under HTTP's own schemes, the parser would drop the ports 80 and 443.
        let url = Url::parse(&format!("etcd://{rest}")).ok()?;
        let is_bare = url[Position::AfterPort..].is_empty();
        let host = url.host_str().filter(|host| is_bare && host.parse::<u64>().is_err())?;
        let address = address::server(&format!("{host}:{}", url.port().unwrap_or(ETCD_PORT))).ok()?;
        Some(format!("{scheme}://{address}"))
    };
    parse().context("expected a URL such as http://10.0.0.5:2379 or https://etcd.example")
}

fn has_tls(url: &str) -> bool {
    url.starts_with("https:")
}

/// URLs with commas between them, as etcd's own tools take them.
fn urls_in(text: &str) -> Result<Vec<String>> {
    text.split(',').map(etcd_url).collect()
}

fn urls<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Ok(settings_file::list(deserializer, urls_in)?.into_iter().flatten().collect())
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CatalogFile {
    #[serde(deserialize_with = "settings_file::servers")]
    pub join: Vec<String>,
    #[serde(deserialize_with = "urls")]
    pub etcd: Vec<String>,
    prefix: Option<String>,
    #[serde(deserialize_with = "settings_file::path")]
    ca_file: Option<PathBuf>,
    #[serde(deserialize_with = "settings_file::path")]
    cert_file: Option<PathBuf>,
    #[serde(deserialize_with = "settings_file::path")]
    key_file: Option<PathBuf>,
    user: Option<String>,
    #[serde(deserialize_with = "settings_file::path")]
    password_file: Option<PathBuf>,
}

/// What is in the files that the settings name.
pub struct Credentials {
    pub tls: ClientConfig,
    /// A name and its password.
    pub user: Option<(String, String)>,
}

impl CatalogFile {
    pub fn of(choice: Option<CatalogSource>) -> Result<Self> {
        let usual =
            || Some(home::folder().ok()?.join(USUAL_FILE)).filter(|file| file.symlink_metadata().is_ok());
        match choice.or_else(|| usual().map(CatalogSource::File)) {
            None | Some(CatalogSource::Off) => Ok(Self::default()),
            Some(CatalogSource::Etcd(etcd)) => Ok(Self { etcd, ..Self::default() }),
            Some(CatalogSource::File(file)) => Self::read(&file)
                .with_context(|| format!("cannot use the catalog file {}", Escaped::path(&file))),
        }
    }

    fn read(file: &Path) -> Result<Self> {
        let mut settings = Self::parse(&settings_file::text_of(file)?)?;
        let Self { ca_file, cert_file, key_file, password_file, .. } = &mut settings;
        for named in [ca_file, cert_file, key_file, password_file].into_iter().flatten() {
            settings_file::anchor(named, file);
        }
        for secret in [&settings.key_file, &settings.password_file].into_iter().flatten() {
            if let Ok(found) = secret.metadata() {
                key_file::warn_unless_private(secret, &found);
            }
        }
        Ok(settings)
    }

    fn parse(text: &str) -> Result<Self> {
        let settings: Self = Document::new(text, Quoting::Nothing)?.parse(&[])?;
        let Self { etcd, prefix, ca_file, cert_file, key_file, user, password_file, .. } = &settings;
        ensure!(cert_file.is_some() == key_file.is_some(), "`cert_file` and `key_file` go together");
        ensure!(user.is_some() == password_file.is_some(), "`user` and `password_file` go together");
        let is_for_tls = ca_file.is_some() || cert_file.is_some();
        ensure!(
            !etcd.is_empty() || !(is_for_tls || user.is_some() || prefix.is_some()),
            "it has settings for etcd, but no `etcd`; add its URLs, or remove them"
        );
        if let Some(plain) = etcd.iter().find(|url| is_for_tls && !has_tls(url)) {
            bail!("it names certificates, but {plain} would not use them; write https");
        }
        let is_exposed =
            |url: &&String| url.strip_prefix("http://").is_some_and(|at| !address::is_loopback(at));
        if let Some(plain) = etcd.iter().find(is_exposed).filter(|_| user.is_some()) {
            bail!("the password would cross the network to {plain} in the clear; write https");
        }
        Ok(settings)
    }

    /// What the keys of servers start with.
    pub fn prefix(&self) -> String {
        format!("{}/servers/", self.root())
    }

    pub fn root(&self) -> &str {
        self.prefix.as_deref().unwrap_or(USUAL_PREFIX).trim().trim_end_matches('/')
    }

    /// The files are read for each login, so that a renewed certificate or password needs no restart.
    pub fn credentials(&self) -> Result<Credentials> {
        let tls = self.tls()?;
        let password = |file| read(file, |text| Ok(text.lines().next().context("it is empty")?.to_owned()));
        let password = self.password_file.as_deref().map(password).transpose()?;
        Ok(Credentials { tls, user: self.user.clone().zip(password) })
    }

    fn tls(&self) -> Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        if self.etcd.iter().any(|url| has_tls(url)) {
            roots.add_parsable_certificates(match &self.ca_file {
                Some(file) => read(file, certificates)?,
                None => rustls_native_certs::load_native_certs().certs,
            });
            ensure!(!roots.is_empty(), "no certificate authority is known; name etcd's in `ca_file`");
        }
        #[expect(deprecated, reason = "as in the native transport")]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let Some((chain, key)) = self.cert_file.as_ref().zip(self.key_file.as_ref()) else {
            return Ok(builder.with_no_client_auth());
        };
        let key = read(key, |text| {
            PrivateKeyDer::from_pem_slice(text.as_bytes()).ok().context("it holds no unencrypted key in PEM")
        })?;
        let chain = read(chain, certificates)?;
        builder.with_client_auth_cert(chain, key).context("`key_file` does not fit `cert_file`")
    }
}

fn read<T>(file: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    settings_file::text_of(file)
        .and_then(|text| parse(&text))
        .with_context(|| format!("cannot read {}", Escaped::path(file)))
}

fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    all.ok().filter(|all| !all.is_empty()).context("it holds no whole certificate in PEM")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_goes_in_the_clear_only_to_loopback() {
        let takes =
            |url| CatalogFile::parse(&format!("etcd = '{url}'\nuser = 'a'\npassword_file = 'b'")).is_ok();
        let urls = [
            "http://10.0.0.5",
            "http://localhost.example",
            "https://10.0.0.5",
            "http://[::1]",
            "http://localhost",
        ];
        assert_eq!(urls.map(takes), [false, false, true, true, true]);
    }

    #[test]
    fn endpoints_read_as_people_type_them() {
        let settings =
            CatalogFile::parse("etcd = ['HTTP://Etcd1/, https://[::1]:9', 'http://10.0.0.5']").unwrap();
        assert_eq!(settings.etcd, ["http://etcd1:2379", "https://[::1]:9", "http://10.0.0.5:2379"]);
        assert_eq!(settings.prefix(), "/helixfs/servers/");
        assert_eq!(urls_in("http://a:080,https://a:443/").unwrap(), ["http://a:80", "https://a:443"]);
        for bad in
            ["http://a/v3", "http://a/.", "http://a?b", "ftp://a", "http:a", "http://2379", "http://a:70000"]
        {
            assert!(etcd_url(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_mistake_is_named_and_a_password_is_not() {
        for (text, expected) in [
            ("etcd = 'etcd1:2379'", "line 1: expected a URL"),
            ("etcd = 'http://a'\nca_file = 'ca'", "write https"),
            ("etcd = 'https://a'\nuser = 'me'", "go together"),
            ("user = root:hunter2", "line 1: "),
            ("password_file = 2", "line 1: expected text in quotes"),
            ("prefix = '/lab'", "no `etcd`"),
            ("password = 'hunter2'", "line 1: unknown key `password`; did you mean `password_file`?"),
            ("etcd = 'http://me:hunter2@a'", "takes no password"),
        ] {
            let message = CatalogFile::parse(text).err().unwrap().to_string();
            assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
        }
    }

    #[test]
    fn an_address_is_not_taken_for_a_file() {
        assert!(
            "me:hunter2@a:2379".parse::<CatalogSource>().err().unwrap().to_string().ends_with("https://")
        );
    }

    #[test]
    fn the_sample_loads() {
        let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("../config/fleet/catalog.toml");
        assert_eq!(CatalogFile::read(&sample).unwrap().etcd.len(), 3);
    }
}
