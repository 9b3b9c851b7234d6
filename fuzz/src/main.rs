//! One binary for all targets. `FUZZ_TARGET` chooses.
#![no_main]

use std::sync::LazyLock;

use arelay::fuzz;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("session") => fuzz::session,
    Ok("startup") => fuzz::startup,
    Ok("chain") => fuzz::chain,
    Ok("comment") => fuzz::comment,
    Ok("shape") => fuzz::shape,
    _ => panic!("FUZZ_TARGET is session, startup, chain, comment or shape"),
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| TARGET(data));
