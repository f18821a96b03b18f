//! Just enough of an HTTP client.

use std::io::{BufRead, BufReader, Read, Write};

use crate::server::connect;

pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub headers: String,
    pub body: String,
}

pub fn request(port: u16, method: &str, path: &str, body: &str) -> Answer {
    let mut stream = BufReader::new(connect(port));
    let head =
        format!("{method} {path} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nContent-Length: {}", body.len());
    stream.get_mut().write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    let lines = stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
    let headers = Vec::from_iter(lines).join("\n").to_lowercase();
    let length = headers.lines().find_map(|line| line.strip_prefix("content-length:")).unwrap();
    let mut body = String::new();
    stream.take(length.trim().parse().unwrap()).read_to_string(&mut body).unwrap();
    Answer { status: headers[9..12].parse().unwrap(), headers, body }
}

pub fn get(port: u16, path: &str) -> Answer {
    request(port, "GET", path, "")
}

/// The sum of the series of a metric whose labels have all of these, such as `operation="read"`.
pub fn metric(port: u16, name: &str, labels: &[&str]) -> Option<f64> {
    let (text, name) = (get(port, "/metrics").body, format!("helixfs_{name}"));
    let series = text.lines().filter(|line| line.split(['{', ' ']).next() == Some(&name));
    let series = series.filter(|line| labels.iter().all(|label| line.contains(label)));
    series.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).reduce(|sum: f64, next| sum + next)
}
