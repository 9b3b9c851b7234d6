//! Tells the tests what they run against, so that one which cannot run there is reported as ignored, with its reason.

/// Each variable that is set turns a `cfg` on.
const SETTINGS: [(&str, &str); 4] = [
    ("ARELAY_CORPUS", "has_corpus"),
    ("ARELAY_POOL", "on_pool"),
    ("ARELAY_POOLED", "behind_pgbouncer"),
    ("ARELAY_CUT", "in_pieces"),
];

/// `pg14` holds from PostgreSQL 14 on.
const VERSIONS: [u32; 4] = [14, 15, 17, 18];
const USUAL_VERSION: u32 = 15;

fn variable(name: &str) -> Option<String> {
    println!("cargo::rerun-if-env-changed={name}");
    std::env::var(name).ok().filter(|value| !matches!(value.as_str(), "" | "0"))
}

fn declare(cfg: &str, holds: bool) {
    println!("cargo::rustc-check-cfg=cfg({cfg})");
    if holds {
        println!("cargo::rustc-cfg={cfg}");
    }
}

fn main() {
    for (name, cfg) in SETTINGS {
        declare(cfg, variable(name).is_some());
    }
    let server = variable("ARELAY_PG_VERSION").and_then(|version| version.parse().ok()).unwrap_or(USUAL_VERSION);
    for version in VERSIONS {
        declare(&format!("pg{version}"), server >= version);
    }
}
