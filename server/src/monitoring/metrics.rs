//! `/metrics`, in the text format of Prometheus. The manual lists them.
//!
//! The pipeline counts calls in static tables, with no label or lock per call. The `prometheus` crate only writes text.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use helixfs_net::meters::{self, Calls, LATENCY_BOUNDS, Port};
use helixfs_volumes::{Archived, Condition, Mirrored, Statistics, VolumeStatistics};
use helixfs_wire::{BackupState, DiskUse};
use prometheus::TextEncoder;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};

use super::monitor::{Monitor, Subject};

type Labels<'a> = &'a [(&'static str, &'a str)];

pub async fn render(monitor: &Monitor) -> prometheus::Result<String> {
    let mut all = Families::default();
    let identity = monitor.identity.map(|identity| identity.to_string()).unwrap_or_default();
    let about =
        [("version", env!("CARGO_PKG_VERSION")), ("role", monitor.role().name()), ("identity", &identity)];
    all.add("info", "What this process is.", &about, 1.0);
    all.add("start_time_seconds", "When it started, since 1970.", &[], since_1970(monitor.started));
    all.add("healthy", "Whether /healthz answers 200.", &[], monitor.problems().is_empty().into());
    meters::calls().for_each(|calls| all.add_calls(&calls));
    for port in Port::ALL {
        let labels = [("port", port.name())];
        all.add("received_bytes_total", "Bytes from clients.", &labels, port.received().load(Relaxed) as f64);
        all.add("sent_bytes_total", "Bytes to clients.", &labels, port.sent().load(Relaxed) as f64);
    }
    let mut connections = BTreeMap::<_, usize>::new();
    for (user, count) in meters::users().into_iter().filter(|(user, _)| Some(user.volume) != monitor.identity)
    {
        *connections.entry((user.volume, user.protocol)).or_default() += count;
    }
    for ((volume, protocol), count) in connections {
        let labels = [("volume_id", &*volume.to_string()), ("protocol", protocol.name())];
        all.add("connections", "Open connections that have used a volume.", &labels, count as f64);
    }
    all.add_subject(&monitor.subject);
    for (statistics, figures) in monitor.volumes().await {
        all.add_statistics(&statistics);
        figures.inspect(|figures| all.add_figures(statistics.name.as_str(), figures));
    }
    TextEncoder::new().encode_to_string(&Vec::from_iter(all.0.into_values()))
}

fn since_1970(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as f64
}

#[derive(Default)]
struct Families(BTreeMap<&'static str, MetricFamily>);

impl Families {
    fn add_calls(&mut self, Calls { protocol, operation, buckets, time, errors }: &Calls) {
        let (labels, count) =
            ([("protocol", protocol.name()), ("operation", *operation)], buckets.iter().sum::<u64>());
        self.add("calls_total", "Calls that have been answered.", &labels, count as f64);
        let help = "Those that failed, also with an ordinary error.";
        self.add("call_errors_total", help, &labels, *errors as f64);
        let (mut histogram, mut metric) = (Histogram::default(), Metric::default());
        histogram.set_sample_count(count);
        histogram.set_sample_sum(time.as_secs_f64());
        histogram.set_bucket(Vec::from_iter(LATENCY_BOUNDS.iter().enumerate().map(|(index, micros)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(*micros as f64 / 1e6);
            bucket.set_cumulative_count(buckets[..=index].iter().sum());
            bucket
        })));
        metric.set_histogram(histogram);
        let help = "From a call's start to its answer.";
        self.push("call_duration_seconds", help, &labels, (MetricType::HISTOGRAM, metric));
    }

    fn add_subject(&mut self, subject: &Subject) {
        match subject {
            Subject::Server { host, gateway, backups } => {
                self.add_refusals("server", "", host.refusals());
                self.add_refusals("gateway", "", gateway.refusals());
                for (number, backups) in (1..).zip(backups) {
                    let BackupState { latest, problem, .. } = backups.state();
                    let latest = latest.and_then(|latest| latest.to_system_time());
                    for volume in backups.volumes(host) {
                        let labels = [("volume", volume.as_str()), ("schedule", &number.to_string())];
                        let help = "When the latest backup was taken, since 1970; 0 if none is known.";
                        self.add("backup_time_seconds", help, &labels, latest.map_or(0.0, since_1970));
                        self.add(
                            "backup_ok",
                            "Whether its backups are neither failing nor overdue.",
                            &labels,
                            problem.is_none().into(),
                        );
                    }
                }
            }
            Subject::Gateway(gateway) => self.add_refusals("gateway", "", gateway.refusals()),
            Subject::Netagent(netagent) => {
                let help = "Whether the other netagent is in reach.";
                self.add("link_up", help, &[], netagent.is_linked().into());
            }
        }
    }

    fn add_refusals(&mut self, by: &str, volume: &str, count: u64) {
        let help = "Tokens and file handles that were not honoured.";
        self.add("refused_capabilities_total", help, &[("by", by), ("volume", volume)], count as f64);
    }

    fn add_statistics(&mut self, Statistics { name, id, is_mirror, is_in_sync, condition, .. }: &Statistics) {
        let (volume, id) = (("volume", name.as_str()), id.map(|id| id.to_string()).unwrap_or_default());
        let kind = match condition {
            Condition::Moved => "moved",
            _ if *is_mirror => "mirror",
            _ => "primary",
        };
        self.add("volume_info", "What a volume is here.", &[volume, ("volume_id", &id), ("kind", kind)], 1.0);
        if *is_mirror {
            self.add(
                "volume_in_sync",
                "Whether a mirror here could take over.",
                &[volume],
                (*is_in_sync).into(),
            );
        }
        if *condition != Condition::Moved {
            let help = "Whether it serves in full.";
            self.add("volume_up", help, &[volume], (*condition == Condition::Serving).into());
        }
    }

    fn add_figures(&mut self, name: &str, figures: &VolumeStatistics) {
        let (volume, VolumeStatistics { usage, quota, .. }) = (("volume", name), figures);
        let mut add = |name, help, value: f64| self.add(name, help, &[volume], value);
        add("volume_used_bytes", "What its live files hold.", usage.bytes as f64);
        add("volume_objects", "Its live files and folders.", usage.objects as f64);
        add("volume_free_bytes", "What its disk has room for.", figures.free_bytes as f64);
        let DiskUse { stored, retained, snapshots, forks, .. } = figures.disk;
        add("volume_stored_bytes", "What its log and its index take of the disk.", stored as f64);
        retained.inspect(|bytes| {
            add("volume_retained_bytes", "Data that only its snapshots and forks keep.", *bytes as f64)
        });
        add("volume_snapshots", "Its snapshots.", snapshots as f64);
        add("volume_forks", "Its forks.", forks as f64);
        let help =
            "The longest that one request has kept others waiting for its lock, in the last minute or two.";
        add("volume_longest_lock_hold_seconds", help, figures.longest_hold.as_secs_f64());
        quota.bytes.inspect(|most| add("volume_quota_bytes", "Its quota of bytes.", *most as f64));
        let help = "Its quota of files and folders.";
        quota.objects.inspect(|most| add("volume_quota_objects", help, *most as f64));
        add("volume_read_bytes_total", "File data that was read.", figures.read_bytes as f64);
        add("volume_written_bytes_total", "File data that was written.", figures.written_bytes as f64);
        add("volume_syncs_total", "Syncs of its log.", figures.syncs as f64);
        add("volume_sync_seconds_total", "The time that those took.", figures.sync_time.as_secs_f64());
        add("volume_open_files", "Files that mounts and clients have open.", figures.open_files as f64);
        add("volume_lock_waiters", "Instances that wait for their lock.", figures.waiting_instances as f64);
        let help = "Commits across volumes that await a decision.";
        add("volume_transactions_in_doubt", help, figures.in_doubt as f64);
        add("volume_faults_total", "Requests that failed for damage or for the disk.", figures.faults as f64);
        add("volume_damage", "Findings of damage that have no remedy yet.", figures.damaged as f64);
        add("volume_term", "A number that each promotion raises.", figures.term as f64);
        add("volume_alarm", "Whether it has stopped repairing itself.", figures.has_alarm.into());
        if let Some(Archived { bytes, local_bytes, is_in_reach }) = figures.archive {
            add("archive_bytes", "Data in the archive.", bytes as f64);
            add("archive_local_bytes", "What counts against the local limit.", local_bytes as f64);
            add("archive_up", "Whether the archive answers.", is_in_reach.into());
        }
        for (kind, count) in [("instance", figures.instances), ("byte_range", figures.byte_locks)] {
            self.add("volume_locks", "Locks that are held.", &[volume, ("kind", kind)], count as f64);
        }
        for Mirrored { name, is_serving, is_synchronous, is_in_sync, lag } in &figures.mirrors {
            let labels = [volume, ("mirror", name.as_str())];
            self.add("mirror_up", "Whether a mirror has a copy and a lease.", &labels, (*is_serving).into());
            self.add(
                "mirror_synchronous",
                "Whether it is meant to be in sync.",
                &labels,
                (*is_synchronous).into(),
            );
            let help = "Whether it has all that was acknowledged as stable.";
            self.add("mirror_in_sync", help, &labels, (*is_in_sync).into());
            let help = "The age of the oldest change that a mirror may lack.";
            lag.inspect(|lag| self.add("mirror_lag_seconds", help, &labels, lag.as_secs_f64()));
        }
        self.add_refusals("volume", name, figures.refusals);
    }

    /// A name that ends in `_total` is a counter's, and any other a gauge's.
    fn add(&mut self, name: &'static str, help: &str, labels: Labels<'_>, value: f64) {
        let (mut metric, mut counter, mut gauge) = (Metric::default(), Counter::default(), Gauge::default());
        let kind = if name.ends_with("_total") {
            counter.set_value(value);
            metric.set_counter(counter);
            MetricType::COUNTER
        } else {
            gauge.set_value(value);
            metric.set_gauge(gauge);
            MetricType::GAUGE
        };
        self.push(name, help, labels, (kind, metric));
    }

    fn push(&mut self, name: &'static str, help: &str, labels: Labels<'_>, value: (MetricType, Metric)) {
        let ((kind, mut metric), given) = (value, labels.iter().filter(|(_, value)| !value.is_empty()));
        metric.set_label(Vec::from_iter(given.map(|(name, value)| {
            let mut label = LabelPair::default();
            label.set_name((*name).into());
            label.set_value((*value).into());
            label
        })));
        let family = self.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("helixfs_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push(metric);
    }
}
