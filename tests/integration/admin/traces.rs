//! Spans, as a collector gets them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;

use crate::support::wire::*;
use crate::support::{BLOG, Database, Proxy, arelay, eventually};

fn collect(listener: TcpListener) -> Arc<Mutex<Vec<Span>>> {
    let spans = Arc::<Mutex<Vec<Span>>>::default();
    let found = spans.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten().map(BufReader::new) {
            let head: Vec<_> =
                (&mut stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let length =
                head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
            let mut body = vec![0; length.unwrap_or(0)];
            if stream.read_exact(&mut body).is_ok()
                && head.first().is_some_and(|line| line.starts_with("POST /v1/traces "))
            {
                let scopes = ExportTraceServiceRequest::decode(&*body)
                    .unwrap()
                    .resource_spans
                    .into_iter()
                    .flat_map(|spans| spans.scope_spans);
                found.lock().unwrap().extend(scopes.flat_map(|scope| scope.spans));
                let _ =
                    stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
            }
        }
    });
    spans
}

fn traced(database: &Database, collector: &TcpListener) -> Proxy {
    let mut command = arelay();
    command
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", collector.local_addr().unwrap()))
        .env("OTEL_BSP_SCHEDULE_DELAY", "50");
    let config = "chain = ['soft_delete', 'tenant']\npool.mode = 'transaction'";
    Proxy::launch(command, &format!("postgres://127.0.0.1:{}", database.port), &database.name, config, &[])
}

fn traceparent(number: u8, flags: u8) -> String {
    format!("00-{}-{}-{flags:02x}", format!("{number:02x}").repeat(16), format!("{:02x}", number + 1).repeat(8))
}

fn attribute(span: &Span, key: &str) -> String {
    format!(
        "{:?}",
        span.attributes.iter().find(|attribute| attribute.key == key).and_then(|found| found.value.clone()?.value)
    )
}

#[test]
fn spans_join_the_applications_trace() {
    let (database, listener) = (Database::new(BLOG), TcpListener::bind("127.0.0.1:0").unwrap());
    let proxy = traced(&database, &listener);
    let (spans, mut client) = (collect(listener), proxy.tenant("1"));
    client.ok(&format!("SELECT id FROM posts WHERE title = 'hush' /*traceparent='{}'*/", traceparent(1, 1)));
    client.ok(&format!("SELECT id FROM tags /*traceparent='{}'*/", traceparent(3, 0)));
    client.exchange(
        &[parse("s", &format!("SELECT id FROM authors /*traceparent='{}'*/", traceparent(5, 1))), sync()].concat(),
    );
    for _ in 0..2 {
        client.prepared("s", &[]);
    }
    client.ok(&format!("SET arelay.traceparent = '{}'", traceparent(7, 1)));
    client.prepared("s", &[]);
    client.query("SELECT 'hush'::int");
    eventually("the spans", || spans.lock().unwrap().iter().any(|span| attribute(span, "error.type") != "None"));
    let spans = spans.lock().unwrap();
    let parents: Vec<_> = spans.iter().map(|span| (span.name.as_str(), span.parent_span_id.first().copied())).collect();
    let authors = "SELECT authors";
    assert_eq!(
        parents,
        [
            ("SELECT posts", Some(2)),
            (authors, Some(6)),
            (authors, None),
            ("SET", None),
            (authors, Some(8)),
            ("SELECT", Some(8))
        ]
    );
    assert!(spans[0].trace_id == [1; 16] && spans[0].start_time_unix_nano < spans[0].end_time_unix_nano);
    for (span, key, part) in [
        (0, "db.system.name", "postgresql"),
        (0, "db.namespace", &database.name),
        (0, "db.query.text", "\"SELECT id FROM posts WHERE title = ?\""),
        (0, "db.query.summary", "SELECT posts"),
        (0, "server.address", "127.0.0.1"),
        (0, "arelay.middlewares", "soft_delete"),
        (0, "arelay.pool.wait", "Double"),
        (5, "db.response.status_code", "22P02"),
        (5, "error.type", "22P02"),
    ] {
        assert!(attribute(&spans[span], key).contains(part), "{key}: {:?}", spans[span]);
    }
    assert!(!format!("{spans:?}").contains("hush"));
}

#[test]
fn a_collector_that_never_answers_holds_nothing_up() {
    let (database, listener) = (Database::new(BLOG), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut proxy = traced(&database, &listener);
    assert_eq!(proxy.connect().ok(&"SELECT 1;".repeat(9000)).rows().len(), 9000);
    proxy.signal("TERM");
    assert!(proxy.wait().success());
}
