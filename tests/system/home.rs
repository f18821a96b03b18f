//! One user of the commands, with a keyring of their own.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_helixfs");

/// Its folder, and the variables that its commands get.
pub struct Home(TempDir, Vec<(&'static str, String)>);

impl Home {
    pub fn new() -> Self {
        Self::with(Vec::new())
    }

    pub fn with(variables: Vec<(&'static str, String)>) -> Self {
        Self(TempDir::new().unwrap(), variables)
    }

    /// Lets this user administer another's server.
    pub fn administer(&self, other: &Self) {
        fs::create_dir_all(self.path("servers")).unwrap();
        for file in other.names_in("servers").iter().map(|name| format!("servers/{name}")) {
            fs::copy(other.path(&file), self.path(&file)).unwrap();
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a local file, and makes the folders above it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, content)).unwrap();
    }

    /// The names in a local folder, in order.
    pub fn names_in(&self, folder: &str) -> Vec<String> {
        let files = fs::read_dir(self.path(folder)).unwrap();
        let mut names = Vec::from_iter(files.map(|file| file.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }

    /// Deletes both copies of a file that a server keeps twice.
    pub fn remove_both(&self, name: &str) {
        [name, &format!("{name}.copy")].iter().for_each(|name| fs::remove_file(self.path(name)).unwrap());
    }

    /// Overwrites both copies of a file that a server keeps twice.
    pub fn damage_both(&self, name: &str) {
        [name, &format!("{name}.copy")].iter().for_each(|name| self.write(name, "damaged"));
    }

    pub fn command(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = Command::new(BINARY);
        let is_setting = |name: &[u8]| name.starts_with(b"AWS_") || name.starts_with(b"HELIXFS_");
        for (name, _) in std::env::vars_os().filter(|(name, _)| is_setting(name.as_encoded_bytes())) {
            command.env_remove(name);
        }
        command.args(arguments).env("HELIXFS_HOME", self.0.path()).env("HELIXFS_HTTP", "off");
        command.current_dir(self.0.path()).env("TMPDIR", self.0.path()).envs(self.1.clone());
        command
    }

    /// Runs `helixfs` with the words of `line` as its arguments.
    pub fn attempt(&self, line: &str, input: &[u8]) -> Output {
        let mut command = self.command(line.split(' '));
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // A command that fails early does not read it.
        let _ = process.stdin.take().unwrap().write_all(input);
        process.wait_with_output().unwrap()
    }

    pub fn run(&self, line: &str) -> String {
        String::from_utf8(succeeded(self.attempt(line, b""))).unwrap()
    }

    /// The standard error of a command that must succeed on this input.
    pub fn tell(&self, line: &str, input: &str) -> String {
        let output = self.attempt(line, input.as_bytes());
        let remarks = String::from_utf8(output.stderr.clone()).unwrap();
        succeeded(output);
        remarks
    }

    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    /// The message of a command that must fail. Check it, as a mistyped command fails too.
    #[must_use]
    pub fn refuse(&self, line: &str, input: &str) -> String {
        let output = self.attempt(line, input.as_bytes());
        assert!(!output.status.success(), "`{line}` succeeded");
        String::from_utf8(output.stderr).unwrap()
    }

    pub fn put(&self, path: &str, data: &[u8]) {
        succeeded(self.attempt(&format!("put - main:/{path}"), data));
    }

    pub fn cat(&self, path: &str) -> Vec<u8> {
        succeeded(self.attempt(&format!("cat main:/{path}"), b""))
    }

    pub fn share(&self, path: &str, rights: &str) -> String {
        self.run(&format!("share main:/{path} --rights {rights}")).trim_end().to_owned()
    }

    /// The token of a keyring entry.
    pub fn token_of(&self, entry: &str) -> String {
        self.run(&format!("cap show {entry} --token")).trim_end().to_owned()
    }

    /// Adds a token to the keyring, for the server at this address.
    pub fn add_cap(&self, entry: &str, address: &str, token: &str) {
        self.tell(&format!("cap add {entry} --server {address}"), token);
    }

    pub fn revoke(&self, token: &str) {
        self.tell("revoke", token);
    }
}

/// The standard output of a program that must have succeeded.
pub fn succeeded(output: Output) -> Vec<u8> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// One key of each object of a listing.
pub fn column(listing: &Value, key: &str) -> Value {
    listing.as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

/// Asserts that a message says something.
#[track_caller]
pub fn says(message: impl AsRef<str>, expected: &str) {
    assert!(message.as_ref().contains(expected), "no `{expected}` in: {}", message.as_ref());
}
