//! Where objects are kept.

use std::fmt;
use std::fs::{DirBuilder, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use data_encoding::HEXLOWER;
use helixfs_wire::Escaped;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting};
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};
use ring::digest::{SHA256, digest};
use url::Url;

use crate::limits;

/// `s3://BUCKET/PREFIX`, `file:///PATH`, or a path alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Folder(PathBuf),
    S3 { bucket: String, prefix: String },
}

impl FromStr for Location {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        match (&*scheme.to_ascii_lowercase(), rest.strip_prefix("//")) {
            ("s3", Some(rest)) => {
                // The prefix is part of each object's key. A URL parser would change its spaces, `?` and `#`.
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
                ensure!(
                    !bucket.is_empty() && bucket.bytes().all(is_name),
                    "expected s3://BUCKET/PREFIX; a host and a login go into AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                );
                let prefix = object_store::path::Path::parse(prefix)
                    .context("the prefix after the bucket is not valid")?;
                Ok(Self::S3 { bucket: bucket.into(), prefix: prefix.into() })
            }
            ("file", _) => {
                let url = Url::parse(text).ok().filter(|url| url.query().or(url.fragment()).is_none());
                let path = url.filter(|_| rest.starts_with('/')).and_then(|url| url.to_file_path().ok());
                path.map(Self::Folder).context("expected file:///PATH with three slashes, or a path alone")
            }
            ("s3", None) | (_, Some(_)) => bail!("expected s3://BUCKET/PREFIX, file:///PATH or a path"),
            _ if !scheme.is_empty() && !scheme.contains('/') => bail!(
                "that names another machine, and helixfs has no SSH; mount its folder or use s3://BUCKET/PREFIX, or start a local path with ./"
            ),
            _ if text.starts_with(['~', '$']) => {
                bail!("no shell has expanded `{}`; write the whole path, or start it with ./", &text[..1])
            }
            _ if text.is_empty() => bail!("the location is empty; give s3://BUCKET/PREFIX or a path"),
            _ => Ok(Self::Folder(text.into())),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => Escaped::path(path).fmt(f),
            Self::S3 { bucket, prefix } => write!(f, "s3://{bucket}/{}", Escaped(prefix.as_bytes())),
        }
    }
}

impl Location {
    /// Makes a folder and these in it, for this user alone.
    pub(crate) fn prepare(&self, subfolders: &[&str]) -> Result<()> {
        let Self::Folder(path) = self else { return Ok(()) };
        let path = std::path::absolute(path)?;
        subfolders.iter().try_for_each(|name| make_folder(&path.join(name))).context("cannot make the folder")
    }

    /// Parses as this location, from any working folder.
    pub fn url(&self) -> Result<String> {
        Ok(match self {
            Self::Folder(path) => {
                Url::from_file_path(std::path::absolute(path)?).ok().context("it has no URL")?.into()
            }
            Self::S3 { bucket, prefix } => format!("s3://{bucket}/{prefix}"),
        })
    }

    /// The same for each way to write the location.
    pub fn digest(&self) -> Result<String> {
        let text = match self {
            Self::Folder(path) => {
                PathBuf::from_iter(std::path::absolute(path)?.components()).into_os_string().into_vec()
            }
            Self::S3 { .. } => {
                let builder = AmazonS3Builder::from_env();
                format!("{self} at {}", endpoint_of(&builder).unwrap_or_default()).into_bytes()
            }
        };
        Ok(HEXLOWER.encode(&digest(&SHA256, &text).as_ref()[..16]))
    }

    /// A store for uploads leaves time limits and retries to its caller, as the server is silent for as long as one takes.
    pub(crate) fn open(&self, is_for_uploads: bool) -> Result<Arc<dyn ObjectStore>> {
        match self {
            Self::Folder(path) => {
                ensure!(path.is_dir(), "there is no such folder");
                Ok(Arc::new(LocalFileSystem::new_with_prefix(path)?.with_fsync(true)))
            }
            Self::S3 { bucket, prefix } => {
                let (prefix, mut builder) =
                    (object_store::path::Path::parse(prefix)?, s3_from_environment()?);
                if is_for_uploads {
                    builder = builder.with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
                } else {
                    let silence = format!("{}s", limits::SILENCE.as_secs());
                    builder = builder.with_config(Setting::Client(ClientConfigKey::ReadTimeout), silence);
                }
                Ok(Arc::new(PrefixStore::new(builder.with_bucket_name(bucket).build()?, prefix)))
            }
        }
    }
}

fn endpoint_of(builder: &AmazonS3Builder) -> Option<String> {
    [Setting::S3Endpoint, Setting::Endpoint].iter().find_map(|it| builder.get_config_value(it))
}

/// Given half of a login, or none, `object_store` would call EC2's metadata address.
fn has_login(builder: &AmazonS3Builder) -> bool {
    let logins: [&[Setting]; 5] = [
        &[Setting::AccessKeyId],
        &[Setting::WebIdentityTokenFile, Setting::RoleArn],
        &[Setting::ContainerCredentialsRelativeUri],
        &[Setting::ContainerCredentialsFullUri, Setting::ContainerAuthorizationTokenFile],
        &[Setting::MetadataEndpoint],
    ];
    logins.iter().any(|settings| settings.iter().all(|setting| builder.get_config_value(setting).is_some()))
}

fn make_folder(path: &Path) -> std::io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    make_folder(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    File::open(parent)?.sync_all()
}

fn s3_from_environment() -> Result<AmazonS3Builder> {
    // This fails only if a provider has been installed already.
    #[expect(deprecated, reason = "as in the native transport")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = AmazonS3Builder::from_env();
    ensure!(
        has_login(&builder),
        "there is no whole login for S3; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    );
    let endpoint = endpoint_of(&builder);
    let is_web =
        |endpoint: &String| Url::parse(endpoint).is_ok_and(|url| ["http", "https"].contains(&url.scheme()));
    ensure!(endpoint.as_ref().is_none_or(is_web), "AWS_ENDPOINT_URL must start with https:// or http://");
    let backoff = BackoffConfig { max_backoff: limits::RETRY_PAUSE, ..BackoffConfig::default() };
    Ok(builder
        .with_allow_http(endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")))
        .with_config(Setting::Client(ClientConfigKey::Timeout), "1year")
        .with_retry(RetryConfig { backoff, max_retries: usize::MAX, retry_timeout: limits::RETRY_TIMEOUT }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_of_a_login_is_none() {
        for half in [Setting::WebIdentityTokenFile, Setting::ContainerCredentialsFullUri, Setting::Region] {
            assert!(!has_login(&AmazonS3Builder::new().with_config(half, "a")));
        }
        assert!(has_login(&AmazonS3Builder::new().with_access_key_id("a")));
    }

    #[test]
    fn a_location_is_a_url_or_a_path() {
        for (text, shown) in [
            ("s3://bucket", "s3://bucket/"),
            (" S3://bucket/a/b/\n", "s3://bucket/a/b"),
            ("file:///srv/my%20backups", "/srv/my backups"),
            ("file://localhost/srv", "/srv"),
            ("backups/a:b", "backups/a:b"),
        ] {
            assert_eq!(text.parse::<Location>().unwrap().to_string(), shown);
        }
        for text in [
            "",
            "s3:bucket",
            "s3://",
            "s3://key:secret@host/b",
            "file://srv/a",
            "file:a",
            "file:///a#b",
            "gs://b",
            "user@host:/backups",
            "host:backups",
            "~/backups",
            "$HOME/backups",
        ] {
            assert!(!text.parse::<Location>().unwrap_err().to_string().contains("secret"), "{text}");
        }
    }
}
