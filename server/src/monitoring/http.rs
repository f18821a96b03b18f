//! The routes. Each connection gets one answer, and none changes anything.

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use helixfs_net::pipeline;
use http_body_util::Full;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::monitor::Monitor;
use super::{metrics, page};
use crate::address;

const CONNECTIONS: usize = 64;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const REQUEST_BYTES: usize = 64 << 10;

const TEXT: &str = "text/plain; charset=utf-8";
const ALWAYS: [(HeaderName, &str); 4] = [
    (header::ALLOW, "GET, HEAD"),
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; connect-src 'self'; script-src 'self'; style-src 'self'; img-src data:",
    ),
];

/// Serves the routes, and keeps what they show current. It runs until it is dropped.
pub async fn serve(listener: TcpListener, monitor: Monitor) {
    let monitor = Arc::new(monitor);
    let answer = |stream, peer: Arc<pipeline::Peer>| {
        let monitor = Arc::clone(&monitor);
        async move {
            let service = service_fn(|request| {
                let (monitor, (head, _)) = (&monitor, request.into_parts());
                async move { Ok::<_, Infallible>(respond(route(monitor, &head).await)) }
            });
            let mut builder = http1::Builder::new();
            let connection = builder.keep_alive(false).half_close(true).max_buf_size(REQUEST_BYTES);
            tokio::select! {
                _ = tokio::time::timeout(CONNECTION_TIME, connection.serve_connection(TokioIo::new(stream), service)) => {}
                () = poll_fn(|context| peer.poll_draining(context)) => {}
            }
        }
    };
    let routes = pipeline::accept_at_most(CONNECTIONS, listener, answer);
    tokio::join!(monitor.history.record(), monitor.neighbours.keep_fresh(), routes);
}

/// A status, a type of content and a body.
type Answer = (StatusCode, &'static str, String);

/// A web page can point a name of its own at this address, and then read what answers under that name.
fn is_own(host: &HeaderValue, names: &[String]) -> bool {
    let Ok(authority) = Authority::try_from(host.as_bytes()) else { return false };
    let (host, machine) = (authority.host().trim_end_matches('.'), address::this_machine());
    let mut own = names.iter().map(String::as_str).chain(["localhost", &machine]);
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() || own.any(|name| name.eq_ignore_ascii_case(host))
}

async fn route(monitor: &Monitor, head: &Parts) -> Answer {
    let ok = |kind, body| (StatusCode::OK, kind, body);
    match head.uri.path() {
        _ if !head.headers.get_all(header::HOST).iter().all(|host| is_own(host, &monitor.names)) => (
            StatusCode::MISDIRECTED_REQUEST,
            TEXT,
            "use an address, or add this name to `http_names`\n".into(),
        ),
        _ if ![Method::GET, Method::HEAD].contains(&head.method) => {
            (StatusCode::METHOD_NOT_ALLOWED, TEXT, "nothing can be changed here\n".into())
        }
        "/" => ok("text/html; charset=utf-8", page::render(monitor).await),
        "/page.css" => ok("text/css; charset=utf-8", include_str!("page.css").into()),
        "/page.js" => ok("text/javascript; charset=utf-8", include_str!("page.js").into()),
        "/metrics" => match metrics::render(monitor).await {
            Ok(text) => ok("text/plain; version=0.0.4; charset=utf-8", text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
        },
        "/healthz" => match monitor.problems() {
            problems if problems.is_empty() => ok(TEXT, "ok\n".into()),
            problems => (StatusCode::SERVICE_UNAVAILABLE, TEXT, problems.join("\n") + "\n"),
        },
        path => match path.strip_prefix("/primary/") {
            Some(name) if monitor.is_primary_of(name) => ok(TEXT, "ok\n".into()),
            Some(_) => {
                (StatusCode::SERVICE_UNAVAILABLE, TEXT, "this server is not its serving primary\n".into())
            }
            None => (
                StatusCode::NOT_FOUND,
                TEXT,
                "there are only /, /metrics, /healthz and /primary/VOLUME\n".into(),
            ),
        },
    }
}

fn respond((status, kind, body): Answer) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    let headers = ALWAYS.into_iter().chain([(header::CONTENT_TYPE, kind)]);
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
