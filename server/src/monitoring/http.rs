//! The routes. Each connection gets one answer, and none changes anything.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use helixfs_net::pipeline;
use http_body_util::Full;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::monitor::Monitor;
use super::{metrics, page};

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
                async move { Ok::<_, Infallible>(respond(route(monitor, &head.method, head.uri.path()).await)) }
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

async fn route(monitor: &Monitor, method: &Method, path: &str) -> Answer {
    let ok = |kind, body| (StatusCode::OK, kind, body);
    match path {
        _ if ![Method::GET, Method::HEAD].contains(method) => {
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
        _ => (StatusCode::NOT_FOUND, TEXT, "there are only /, /metrics and /healthz\n".into()),
    }
}

fn respond((status, kind, body): Answer) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    let headers = ALWAYS.into_iter().chain([(header::CONTENT_TYPE, kind)]);
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
