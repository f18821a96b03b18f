//! The page's plots, as SVG.

use maud::{Markup, html};

use super::history::{SAMPLES, Sample};
use crate::amounts::size;

const WIDTH: f64 = 360.0;
const HEIGHT: f64 = 110.0;
/// Room for the labels of the axes.
const VIEW: &str = "-66 -8 432 136";

/// Its label, and its value in a sample.
type Line = (&'static str, fn(&Sample) -> Option<f64>);

struct Plot {
    title: &'static str,
    lines: [Line; 2],
    show: fn(f64) -> String,
    /// The value at the top, given the highest.
    top: fn(f64) -> f64,
}

const PLOTS: [Plot; 3] = [
    Plot {
        title: "Throughput",
        lines: [("to clients", |it| Some(it.sent)), ("from clients", |it| Some(it.received))],
        show: |bytes| format!("{}/s", size(bytes as u64)),
        top: |highest| (highest.max(2048.0) as u64).next_power_of_two() as f64,
    },
    Plot {
        title: "Calls",
        lines: [("all", |it| Some(it.calls)), ("failed", |it| Some(it.errors))],
        show: |calls| format!("{calls:.0}/s"),
        top: |highest| round_up(highest.max(10.0)),
    },
    Plot {
        title: "Latency",
        lines: [("median", |it| it.median), ("99th percentile", |it| it.slowest_percent)],
        show: time,
        top: |highest| round_up(highest.max(1e-4)),
    },
];

/// `samples` has the latest first.
pub fn render(samples: &[Sample]) -> Markup {
    html! { div #plots { @for plot in &PLOTS { (plot.render(samples)) } } }
}

impl Plot {
    fn render(&self, samples: &[Sample]) -> Markup {
        let values = self.lines.map(|(_, value)| Vec::from_iter(samples.iter().map(value)));
        let top = (self.top)(values.iter().flatten().flatten().copied().fold(0.0, f64::max));
        let classes = ["first", "second"];
        html! {
            figure {
                figcaption {
                    h2 { (self.title) }
                    @for ((label, _), (values, class)) in self.lines.iter().zip(values.iter().zip(classes)) {
                        @let latest = values.first().copied().flatten();
                        span.key.(class) { (label) " " b { (latest.map_or("–".into(), self.show)) } }
                    }
                }
                svg viewBox=(VIEW) role="img" aria-label={ (self.title) " over the last " (SAMPLES / 60) " minutes" } {
                    @for share in [0.0, 0.5, 1.0] {
                        @let y = HEIGHT * (1.0 - share);
                        line x1="0" x2=(WIDTH) y1=(y) y2=(y) {}
                        text x="-6" y=(y + 3.5) text-anchor="end" { (if share > 0.0 { (self.show)(top * share) } else { "0".into() }) }
                    }
                    text x="0" y=(HEIGHT + 15.0) { (SAMPLES / 60) " min ago" }
                    text x=(WIDTH) y=(HEIGHT + 15.0) text-anchor="end" { "now" }
                    @for (values, class) in values.iter().zip(classes).rev() { path.(class) d=(path(values, top)) {} }
                }
            }
        }
    }
}

/// A second with no value leaves a gap, and a lone value shows as a dot.
fn path(values: &[Option<f64>], top: f64) -> String {
    let steps = values.iter().enumerate().filter_map(|(age, value)| {
        let (x, y) = (WIDTH * (1.0 - age as f64 / (SAMPLES - 1) as f64), HEIGHT * (1.0 - (*value)? / top));
        let continues = age > 0 && values[age - 1].is_some();
        Some(if continues { format!("L{x:.1} {y:.1}") } else { format!("M{x:.1} {y:.1}h0") })
    });
    steps.collect()
}

/// To 1, 2, 4 or 6 times a power of ten, whose halves are round too.
fn round_up(value: f64) -> f64 {
    let power = 10_f64.powf(value.log10().floor());
    [1.0, 2.0, 4.0, 6.0]
        .map(|step| step * power)
        .into_iter()
        .find(|top| *top >= value)
        .unwrap_or(10.0 * power)
}

fn time(seconds: f64) -> String {
    match seconds {
        ..0.000_999_5 => format!("{:.0} µs", seconds * 1e6),
        ..0.999_95 => format!("{:.1} ms", seconds * 1e3),
        _ => format!("{seconds:.1} s"),
    }
}
