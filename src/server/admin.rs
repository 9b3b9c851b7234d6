//! `/healthz`, `/readyz` and `/metrics`: one GET for each connection, which is all that probes need.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::listener::Listener;
use super::sessions::Seats;
use super::{Proxy, metrics};
use crate::connect::{Address, Arrival};

const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn serve(listener: Listener, proxy: Arc<Proxy>) {
    let seats = Seats::default();
    loop {
        let (arrival, proxy) = (listener.accept().await, proxy.clone());
        let Some(seat) = seats.take(256) else { continue };
        tokio::spawn(async move { drop((tokio::time::timeout(TIMEOUT, respond(arrival, &proxy)).await, seat)) });
    }
}

async fn respond(arrival: Arrival, proxy: &Proxy) -> io::Result<()> {
    let mut stream = arrival.into_stream()?;
    let mut lines = BufReader::with_capacity(1024, (&mut stream).take(16 << 10)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let mut words = request.split([' ', '?']);
    let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (status, body) = match path {
        _ if !matches!(method, "GET" | "HEAD") => ("405 Method Not Allowed", "use GET\n".to_owned()),
        "/healthz" => ("200 OK", "ok\n".to_owned()),
        "/readyz" if proxy.is_stopping() => ("503 Service Unavailable", "stopping\n".to_owned()),
        "/readyz" if reaches_server(proxy).await => ("200 OK", "ok\n".to_owned()),
        "/readyz" => ("503 Service Unavailable", "the server cannot be reached\n".to_owned()),
        "/metrics" => ("200 OK", metrics::render(proxy)),
        _ => ("404 Not Found", "there are /healthz, /readyz and /metrics\n".to_owned()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes()).await?;
    stream.shutdown().await
}

async fn reaches_server(proxy: &Proxy) -> bool {
    let config = proxy.config();
    for address in &config.upstream.hosts {
        if let Ok(Ok(_)) =
            tokio::time::timeout(config.timeouts.connect.min(Duration::from_secs(2)), address.connect(TIMEOUT)).await
        {
            return true;
        }
    }
    false
}

/// Asks a running proxy for a page, and fails unless it is served.
pub async fn probe(address: &Address, path: &str) -> Result<(), String> {
    let address = match address {
        Address::Tcp(host, port) if host == "0.0.0.0" => Address::Tcp("127.0.0.1".to_owned(), *port),
        Address::Tcp(host, port) if host == "::" => Address::Tcp("::1".to_owned(), *port),
        other => other.clone(),
    };
    let fetch = async {
        let (mut stream, mut response) = (address.connect(TIMEOUT).await?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: arelay\r\n\r\n").as_bytes()).await?;
        stream.take(4096).read_to_string(&mut response).await.map(|_| response)
    };
    let response = tokio::time::timeout(TIMEOUT, fetch).await.unwrap_or_else(|late| Err(late.into()));
    match response.map_err(|error| format!("no answer from {address}: {error}"))? {
        response if response.starts_with("HTTP/1.1 200") => Ok(()),
        response => Err(response.lines().last().unwrap_or("no answer").to_owned()),
    }
}
