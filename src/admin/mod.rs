//! `/healthz`, `/readyz`, `/metrics` and the page: one GET for each connection.

mod api;
mod metrics;
mod page;

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, client, server};
use hyper_util::rt::TokioIo;

use crate::accept::{Proxy, Seats};
use crate::net::{Address, Arrival, Listener, Tuning};
use crate::upstream::check_readiness;

const TIMEOUT: Duration = Duration::from_secs(10);
const MOST_CONNECTIONS: usize = 256;
const LARGEST_REQUEST: usize = 16 << 10;

type Failure = Box<dyn Error + Send + Sync>;

pub fn start(listener: Listener, proxy: Arc<Proxy>) {
    tokio::spawn(serve(listener, proxy));
}

async fn serve(listener: Listener, proxy: Arc<Proxy>) {
    let (seats, is_exposed) = (Seats::default(), listener.is_exposed());
    loop {
        let (arrival, proxy) = (listener.accept().await, proxy.clone());
        let Some(seat) = seats.take(MOST_CONNECTIONS) else { continue };
        tokio::spawn(async move {
            // A client that is slow, or that leaves, is no news.
            let _ = tokio::time::timeout(TIMEOUT, serve_connection(arrival, &proxy, is_exposed)).await;
            drop(seat);
        });
    }
}

async fn serve_connection(arrival: Arrival, proxy: &Proxy, is_exposed: bool) -> Result<(), Failure> {
    let service = service_fn(|request| async move { Ok::<_, Infallible>(respond(request, proxy, is_exposed).await) });
    let mut http = server::conn::http1::Builder::new();
    http.keep_alive(false).half_close(true).title_case_headers(true).max_buf_size(LARGEST_REQUEST);
    Ok(http.serve_connection(TokioIo::new(arrival.into_stream()?), service).await?)
}

async fn respond(request: Request<Incoming>, proxy: &Proxy, is_exposed: bool) -> Response<Full<Bytes>> {
    let config = proxy.config();
    let line = |status, text: &str| (status, format!("{text}\n"));
    let (status, body) = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => line(StatusCode::METHOD_NOT_ALLOWED, "use GET"),
        "/healthz" => line(StatusCode::OK, "ok"),
        "/readyz" if proxy.sessions().is_stopping() => line(StatusCode::SERVICE_UNAVAILABLE, "stopping"),
        "/readyz" => match check_readiness(&proxy.sessions().loaded().connector).await {
            Ok(()) => line(StatusCode::OK, "ok"),
            Err(reason) => line(StatusCode::SERVICE_UNAVAILABLE, &reason),
        },
        "/metrics" => match metrics::render(proxy) {
            Ok(page) => (StatusCode::OK, page),
            Err(error) => line(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
        },
        _ if let Some(options) = &config.page => return page::respond(&request, proxy, options, is_exposed),
        _ => line(StatusCode::NOT_FOUND, "there are /healthz, /readyz and /metrics"),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    response
}

/// Asks a running proxy for a page, and fails unless it is served.
pub async fn probe(address: &Address, path: &str) -> Result<(), String> {
    let address = match address {
        Address::Tcp(host, port) if host == "0.0.0.0" => Address::Tcp("127.0.0.1".to_owned(), *port),
        Address::Tcp(host, port) if host == "::" => Address::Tcp("::1".to_owned(), *port),
        other => other.clone(),
    };
    let answer = tokio::time::timeout(TIMEOUT, fetch(&address, path)).await.unwrap_or_else(|late| Err(late.into()));
    match answer.map_err(|error| format!("no answer from {address}: {error}"))? {
        (StatusCode::OK, _) => Ok(()),
        (_, body) => Err(String::from_utf8_lossy(&body).trim_end().to_owned()),
    }
}

async fn fetch(address: &Address, path: &str) -> Result<(StatusCode, Bytes), Failure> {
    let (mut sender, connection) =
        client::conn::http1::handshake(TokioIo::new(address.connect(Tuning::default()).await?)).await?;
    tokio::spawn(connection);
    let response = sender.send_request(Request::get(path).header(HOST, "arelay").body(Empty::<Bytes>::new())?).await?;
    Ok((response.status(), Limited::new(response.into_body(), 4096).collect().await?.to_bytes()))
}
