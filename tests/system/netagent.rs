//! A `helixfs netagent` of the test's own.

use crate::home::Home;
use crate::process::Process;
use crate::server::{Reserved, eventually};

pub struct Netagent {
    process: Option<Process>,
    home: Home,
    arguments: String,
    pub listener: Reserved,
}

pub fn new_key() -> String {
    Home::new().run("netagent keygen")
}

impl Netagent {
    pub fn start(key: &str, arguments: &str) -> Self {
        let (home, listener) = (Home::new(), Reserved::new());
        home.run("netagent keygen key");
        home.write("key", key);
        let arguments = format!("netagent --key-file key --listen {} {arguments}", listener.port());
        let mut netagent = Self { process: None, home, arguments, listener };
        netagent.restart();
        netagent
    }

    /// Kills it if it runs.
    pub fn restart(&mut self) {
        self.kill();
        self.process =
            Some(Process::start(self.home.command(self.arguments.split(' ')), self.home.path("log")));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn address(&self) -> String {
        self.listener.address()
    }

    pub fn link_port(&self) -> u16 {
        self.process.as_ref().unwrap().port_of("link")
    }

    /// Waits until it has logged something so many times since it started.
    pub fn logs(&self, words: &str, times: usize) {
        eventually(|| self.process.as_ref().unwrap().log().matches(words).count() >= times);
    }
}
