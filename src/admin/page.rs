//! The page's files, and who may see its data.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderName, HeaderValue, WWW_AUTHENTICATE};
use hyper::http::uri::Authority;
use hyper::{Request, Response, StatusCode};
use subtle::ConstantTimeEq;

use super::api;
use crate::accept::Proxy;
use crate::config::Page;
use crate::net::is_loopback;

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// They hold no data, so they need no token.
const FILES: [(&str, &str, &str); 6] = [
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/parts.js", SCRIPT, include_str!("page/parts.js")),
    ("/chart.js", SCRIPT, include_str!("page/chart.js")),
    ("/views.js", SCRIPT, include_str!("page/views.js")),
];

const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

fn has_token<T>(request: &Request<T>, token: &str) -> bool {
    let given = request.headers().get(AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
    given.is_some_and(|(scheme, given)| scheme.eq_ignore_ascii_case(b"bearer ") && given.ct_eq(token.as_bytes()).into())
}

/// Another site can point a name of its own at loopback, but its pages then send that name.
fn names_loopback<T>(request: &Request<T>) -> bool {
    request.headers().get(HOST).is_none_or(|host| {
        Authority::try_from(host.as_bytes())
            .is_ok_and(|authority| is_loopback(authority.host().trim_matches(['[', ']'])))
    })
}

pub fn respond<T>(request: &Request<T>, proxy: &Proxy, options: &Page, is_exposed: bool) -> Response<Full<Bytes>> {
    let path = request.uri().path();
    let is_allowed = options.token.as_ref().is_none_or(|token| has_token(request, token));
    let (status, kind, body): (_, _, Bytes) = match FILES.iter().find(|(name, ..)| *name == path) {
        _ if options.token.is_none() && (is_exposed || !names_loopback(request)) => {
            (StatusCode::FORBIDDEN, TEXT, "without a token under [admin], the page is only for localhost\n".into())
        }
        Some((_, kind, text)) => (StatusCode::OK, *kind, (*text).into()),
        // A browser shows the body of a 401 too, and the page then asks for the token.
        None if path == "/" => (
            if is_allowed { StatusCode::OK } else { StatusCode::UNAUTHORIZED },
            HTML,
            include_str!("page/index.html").into(),
        ),
        None if !is_allowed => (StatusCode::UNAUTHORIZED, TEXT, "send Authorization: Bearer and the token\n".into()),
        None => match path.strip_prefix("/api/").and_then(|name| api::get(name, proxy, options)) {
            Some(value) => (StatusCode::OK, "application/json", value.to_string().into()),
            None => (StatusCode::NOT_FOUND, TEXT, "there are /api/statements, findings, tenants and overview\n".into()),
        },
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    headers.extend(HEADERS.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))));
    if status == StatusCode::UNAUTHORIZED {
        headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
