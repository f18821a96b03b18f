//! A network namespace of the test's own.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use rustix::thread::move_into_link_name_space;

use crate::home::succeeded;

pub struct Namespace(pub String);

impl Namespace {
    pub fn new() -> Self {
        static LAST: AtomicUsize = AtomicUsize::new(0);
        let namespace = Self(format!("helixfs-{}-{}", std::process::id(), LAST.fetch_add(1, SeqCst)));
        ip(&format!("netns add {}", namespace.0));
        namespace.ip("link set lo up");
        namespace
    }

    pub fn ip(&self, line: &str) {
        ip(&format!("-n {} {line}", self.0));
    }

    pub fn enter(&self) {
        move_into_link_name_space(File::open(format!("/run/netns/{}", self.0)).unwrap().as_fd(), None)
            .unwrap();
    }

    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            self.enter();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        ip(&format!("netns delete {}", self.0));
    }
}

fn ip(line: &str) {
    succeeded(Command::new("ip").args(line.split(' ')).output().unwrap());
}
