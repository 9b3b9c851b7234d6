//! What the targets in fuzz/ run. Each takes any bytes, and panics only at a fault.

use std::sync::{Arc, LazyLock};

use arelay_arel::{Statement, Strings};
use arelay_chain::host::{Holes, Limits, Request, Scan, Shapes, comment_pairs};
use arelay_chain::{Source, redact, sqlstate};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::config::{Config, Sources};
use crate::net::Address;
use crate::protocol::reply::status;
use crate::protocol::request::{BIND, CLOSE, DESCRIBE, EXECUTE, FUNCTION_CALL, PARSE, QUERY, SYNC};
use crate::protocol::startup::First;
use crate::protocol::{self, reply};
use crate::session::{Backend, Identity, Loaded, Session, Shared};
use crate::upstream::Connection;

static CONFIG: LazyLock<Arc<Config>> = LazyLock::new(|| {
    let text = "chain = ['soft_delete', 'tenant', 'limit']\ncontext.tenant_id = { default = '1', comment = true }";
    let sources = Sources { file: None, listen: None, upstream: None, registry: arelay_builtin::registry() };
    Config::parse(text, &sources, None).expect("the configuration is valid")
});

fn client(settings: Vec<(String, String)>) -> Identity {
    Identity::new(CONFIG.clone(), "user", "database", String::new(), settings)
}

/// The proxy's own settings never reach the server, and what does reach it is a valid message.
pub fn startup(data: &[u8]) {
    let Some(First::Startup(mut startup)) = First::decode(&[&[0, 3, 0, 0], data, &[0, 0]].concat()) else { return };
    let _ = client(startup.take_settings()).admit();
    let Some(First::Startup(mut sent)) = First::decode(&startup.encode()[4..]) else { panic!("it does not decode") };
    assert!(sent.take_settings().iter().all(|(name, _)| !name.starts_with("arelay.")));
}

/// No expression takes a locked middleware out.
pub fn chain(data: &[u8]) {
    let settings = vec![("arelay.chain".to_owned(), String::from_utf8_lossy(data).into_owned())];
    assert!(client(settings).admit().iter().all(|chain| chain.position("tenant").is_some()));
}

pub fn comment(data: &[u8]) {
    let sql = format!("SELECT /*{}*/", String::from_utf8_lossy(data));
    assert!(comment_pairs(&sql[7..]).all(|(_, value)| !value.contains('\0')));
    let _ = client(Vec::new()).fresh(Source { sql: &sql, scan: &Scan::of(&sql, Strings::Standard) });
    redact(&sql, Strings::Escaped, false);
}

/// The scanner ends a statement where the parser does, and a cached rewrite is the uncached one.
pub fn shape(data: &[u8]) {
    static SHAPES: LazyLock<Shapes> = LazyLock::new(|| Shapes::new(16 << 20));
    let (Ok(sql), mut scan) = (std::str::from_utf8(data), Scan::default()) else { return };
    let (strings, values) =
        (if data.len().is_multiple_of(4) { Strings::Escaped } else { Strings::Standard }, vec![("tenant_id", "1")]);
    let length = scan.read(sql, strings, usize::MAX);
    if sql.contains('\0') || Statement::parse_located(sql, strings).is_err() {
        return;
    }
    assert_eq!(length, sql.len());
    let source = Source { sql, scan: &scan };
    let request =
        Request { source, chain: &CONFIG.chain, values: &values, view: None, widths: &[], limits: Limits::default() };
    let [cached, fresh] = [SHAPES.plan(&request, &mut Vec::new()), request.plan().map(Arc::new)].map(|plan| {
        let (plan, mut out) = (plan.expect("there is no catalog to want"), String::new());
        assert!(plan.refusal().is_none_or(|refusal| refusal.code != sqlstate::INTERNAL_ERROR));
        plan.render(source, &values, Holes::Constants, &mut out);
        Statement::parse_located(&out, strings).expect("the result parses")
    });
    assert!(cached.same_as(&fresh));
}

/// Answers as a server might. Bits of `whims` say when it fails a message.
async fn serve(mut stream: DuplexStream, mut whims: u64) -> std::io::Result<()> {
    const CATALOG: &str = r#"{"relations": [{"schema": "public", "name": "t", "columns": [{"name": "tenant_id", "type_name": "text"}]}],
        "functions": [], "seconds_old": 0, "has_ddl": false}"#;
    let (mut out, mut skipping, mut answer) = (Vec::new(), false, "");
    reply::ready(&mut out, status::IDLE);
    loop {
        stream.write_all(&std::mem::take(&mut out)).await?;
        let (tag, size) = (stream.read_u8().await?, stream.read_u32().await?);
        let mut body = Vec::new();
        (&mut stream).take(u64::from(size) - 4).read_to_end(&mut body).await?;
        let has = |text: &str| memchr::memmem::find(&body, text.as_bytes()).is_some();
        whims = whims.rotate_right(3);
        if matches!(tag, SYNC | QUERY | FUNCTION_CALL) && !(skipping && tag != SYNC) {
            if tag == QUERY {
                for _ in body.split(|byte| *byte == b';') {
                    reply::complete(&mut out, "SELECT 0");
                }
            }
            reply::ready(&mut out, b"IITE"[whims as usize % 4]);
            skipping = false;
        } else if !skipping
            && [PARSE, BIND, DESCRIBE, EXECUTE, CLOSE].contains(&tag)
            && (whims % 8 == 7 || has("refused by arelay"))
        {
            protocol::frame(&mut out, reply::ERROR_RESPONSE, |out| out.extend(b"SERROR\0C22P02\0P9\0\0"));
            skipping = true;
        } else if !skipping {
            match tag {
                PARSE => {
                    answer = if has("arelay: session") { r#"[["public"], [""]]"# } else { CATALOG };
                    reply::parse_complete(&mut out);
                }
                BIND => reply::bind_complete(&mut out),
                CLOSE => protocol::frame(&mut out, reply::CLOSE_COMPLETE, |_| {}),
                DESCRIBE => reply::fields(&mut out, &[arelay_chain::Field::new("a", 25)], Default::default()),
                EXECUTE => {
                    reply::row(&mut out, &vec![Some(answer.into())]);
                    reply::complete(&mut out, "SELECT 1");
                }
                _ => {}
            }
        }
    }
}

/// A session ends, whatever its client sends. The input is a list of a type, a length in one byte and a body.
pub fn session(data: &[u8]) {
    let Some((whims, mut rest)) = data.split_first_chunk() else { return };
    let mut input = Vec::new();
    while let [tag, length, tail @ ..] = rest {
        let body;
        (body, rest) = tail.split_at(usize::from(*length).min(tail.len()));
        if *tag == 0 { input.extend(body) } else { protocol::frame(&mut input, *tag, |out| out.extend(body)) }
    }
    let ((near, mut far), (ours, theirs)) = (tokio::io::duplex(1 << 24), tokio::io::duplex(1 << 16));
    let backend = Backend::dedicated(Connection::new(Box::new(ours), Address::Unix("".into()).into()), &[]);
    let loaded = Loaded::new(CONFIG.clone());
    let session =
        Session::new(Shared::new(loaded.clone(), None), loaded, client(Vec::new()), Box::new(near), backend).run();
    tokio::runtime::Builder::new_current_thread().enable_time().build().expect("a runtime").block_on(async {
        tokio::spawn(serve(theirs, u64::from_le_bytes(*whims)));
        far.write_all(&input).await.and(far.shutdown().await).expect("the buffer has room");
        tokio::time::timeout(std::time::Duration::from_secs(10), session).await.expect("the session is stuck");
    });
}
