//! A span for each sampled statement, exported over OTLP.
//!
//! Spans go through a bounded queue to a thread of their own, and are dropped when that is full.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use opentelemetry::trace::{
    Span as _, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId, TraceState, Tracer as _,
    TracerProvider,
};
use opentelemetry::{Array, Context, KeyValue, StringValue, Value};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

use super::Outline;
use crate::net::{Address, Host};

pub struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

/// The application's span, from a `traceparent`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parent {
    pub trace: u128,
    span: u64,
    flags: u8,
}

pub struct Span<'a> {
    pub outline: &'a Outline,
    pub parent: Option<Parent>,
    /// It has just ended.
    pub time: Duration,
    pub database: &'a str,
    /// None if no server was asked.
    pub host: Option<&'a Host>,
    pub error: Option<&'a str>,
    pub middlewares: &'a [Arc<str>],
    /// For a connection of the pool. None for a client that has its own.
    pub connection_wait: Option<Duration>,
    pub is_hit: bool,
}

impl Parent {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let mut number = |digits: usize| {
            let part = parts
                .next()
                .filter(|part| part.len() == digits && part.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
            u128::from_str_radix(part, 16).ok()
        };
        let (version, trace, span, flags) = (number(2)?, number(32)?, number(16)? as u64, number(2)? as u8);
        (version != 0xff && trace != 0 && span != 0).then_some(Self { trace, span, flags })
    }

    fn context(self) -> Context {
        let (trace, span) = (TraceId::from(self.trace), SpanId::from(self.span));
        let remote = SpanContext::new(trace, span, TraceFlags::new(self.flags), true, TraceState::default());
        Context::new().with_remote_span_context(remote)
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl Tracer {
    /// None unless OpenTelemetry's variables ask for traces.
    pub fn from_environment() -> Result<Option<Self>, String> {
        let of_exporter = |name: &str| {
            variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
                .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
        };
        let is_wanted = match variable("OTEL_TRACES_EXPORTER") {
            Some(exporters) => exporters.split(',').any(|exporter| exporter.trim() == "otlp"),
            None => of_exporter("ENDPOINT").is_some(),
        };
        if !is_wanted || variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
            return Ok(None);
        }
        let protocol = match of_exporter("PROTOCOL").as_deref() {
            None | Some("http/protobuf") => Protocol::HttpBinary,
            Some("http/json") => Protocol::HttpJson,
            Some(other) => return Err(format!("arelay speaks http/protobuf and http/json, and not {other}")),
        };
        let exporter =
            SpanExporter::builder().with_http().with_protocol(protocol).build().map_err(|error| error.to_string())?;
        let is_named = variable("OTEL_SERVICE_NAME").is_some()
            || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
        let resource = if is_named { Resource::builder() } else { Resource::builder().with_service_name("arelay") };
        let provider =
            SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter).build();
        Ok(Some(Self { tracer: provider.tracer("arelay"), provider }))
    }

    pub fn export(&self, statement: &Span) {
        let (ended, outline) = (SystemTime::now(), statement.outline);
        let builder =
            self.tracer.span_builder("postgresql").with_kind(SpanKind::Client).with_start_time(ended - statement.time);
        let mut span =
            builder.start_with_context(&self.tracer, &statement.parent.map(Parent::context).unwrap_or_default());
        if !span.is_recording() {
            return;
        }
        if !outline.summary.is_empty() {
            span.update_name(outline.summary.to_string());
        }
        let middlewares: Vec<_> = statement.middlewares.iter().cloned().map(StringValue::from).collect();
        span.set_attributes([
            KeyValue::new("db.system.name", "postgresql"),
            KeyValue::new("db.namespace", statement.database.to_owned()),
            KeyValue::new("db.query.text", outline.sql.to_string()),
            KeyValue::new("db.query.summary", outline.summary.to_string()),
            KeyValue::new("arelay.middlewares", Value::Array(Array::String(middlewares))),
        ]);
        match statement.host.map(|host| (host.name(), host.address())) {
            Some((name, Address::Tcp(_, port))) => {
                span.set_attributes([
                    KeyValue::new("server.address", name.to_owned()),
                    KeyValue::new("server.port", i64::from(*port)),
                ]);
            }
            Some((_, socket)) => span.set_attribute(KeyValue::new("server.address", socket.to_string())),
            None => {}
        }
        span.set_attributes(statement.is_hit.then(|| KeyValue::new("arelay.cache.hit", true)));
        span.set_attributes(
            statement.connection_wait.map(|wait| KeyValue::new("arelay.pool.wait", wait.as_secs_f64())),
        );
        // The message is left out, since it may repeat a value.
        if let Some(code) = statement.error {
            span.set_attributes(
                ["db.response.status_code", "error.type"].map(|key| KeyValue::new(key, code.to_owned())),
            );
            span.set_status(Status::error(""));
        }
        span.end_with_timestamp(ended);
    }

    pub fn shut_down(&self, time: Duration) {
        // A collector that is down must not hold the exit up.
        let _ = self.provider.shutdown_with_timeout(time);
    }
}
