//! Tells the tests whether there is a corpus, so that without one they are reported as ignored.

fn main() {
    println!("cargo::rerun-if-env-changed=ARELAY_CORPUS");
    println!("cargo::rustc-check-cfg=cfg(has_corpus)");
    if std::env::var_os("ARELAY_CORPUS").is_some() {
        println!("cargo::rustc-cfg=has_corpus");
    }
}
