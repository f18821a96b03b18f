//! The signals that ask a command to stop, for commands that must clean up first.

use std::io::Result;

use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

pub struct Stop(Vec<(Signal, tokio::signal::unix::Signal)>);

impl Stop {
    /// A signal that is ignored, as under nohup(1), stays ignored for this process and its children.
    pub fn new() -> Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
        let handled = [Signal::INT, Signal::TERM, Signal::HUP].into_iter();
        let handled = handled.filter(|number| ignored & 1 << (number.as_raw() - 1) == 0);
        let streams = handled.map(|number| Ok((number, signal(SignalKind::from_raw(number.as_raw()))?)));
        streams.collect::<Result<_>>().map(Self)
    }

    pub async fn next(&mut self) -> Signal {
        std::future::poll_fn(|context| {
            let mut streams = self.0.iter_mut();
            let arrived =
                streams.find_map(|(number, stream)| stream.poll_recv(context).is_ready().then_some(*number));
            arrived.map_or(std::task::Poll::Pending, std::task::Poll::Ready)
        })
        .await
    }
}

/// Returns at the next such signal. Where none can be caught, they keep their usual effect.
pub async fn interrupted() {
    match Stop::new() {
        Ok(mut stop) => drop(stop.next().await),
        Err(_) => std::future::pending().await,
    }
}
