//! What a shape costs the first time, and how that grows with a statement's length. All figures are ratios.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};
use std::time::Instant;

use arelay::arel::{Column, Relation, STACK_BYTES, SearchPath, Strings};
use arelay::chain::{Chain, Document, Facts, Found, Holes, Limits, Request, Scan, Shapes, Source, View};
use mimalloc::MiMalloc;

/// Counts Rust's allocations while it is switched on. The parser's own, in C, are not among them.
struct Counting;

static COUNTS: AtomicBool = AtomicBool::new(false);
static HELD: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

fn count(bytes: isize) {
    if COUNTS.load(Relaxed) {
        PEAK.fetch_max(HELD.fetch_add(bytes, Relaxed) + bytes, Relaxed);
    }
}

// SAFETY: every call goes to the proxy's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        unsafe { MiMalloc.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { MiMalloc.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        unsafe { MiMalloc.realloc(pointer, layout, size) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

struct Bench {
    chain: Chain,
    view: View,
}

impl Bench {
    fn rewrite(&mut self, sql: &str, shapes: &Shapes) -> String {
        let (scan, values, mut out) = (Scan::of(sql, Strings::Standard), vec![("tenant_id", "1")], String::new());
        let source = Source { sql, scan: &scan };
        loop {
            let request = Request {
                source,
                chain: &self.chain,
                values: &values,
                view: Some(&self.view),
                widths: &[],
                limits: Limits::default(),
            };
            match shapes.plan(&request, &mut Vec::new()) {
                Ok(plan) => {
                    plan.render(source, &values, Holes::Constants, &mut out);
                    return out;
                }
                Err(wanted) => {
                    let columns = ["id", "tenant_id", "deleted_at"].map(|name| Column {
                        name: name.to_owned(),
                        type_name: "bigint".to_owned(),
                        ..Column::default()
                    });
                    let relation = |(_, name): &(_, String)| {
                        Arc::new(Relation {
                            schema: "public".to_owned(),
                            name: name.clone(),
                            columns: columns.to_vec(),
                            ..Relation::default()
                        })
                    };
                    self.view.learn(
                        &wanted,
                        &Found { relations: wanted.relations.iter().map(relation).collect(), functions: Vec::new() },
                    );
                }
            }
        }
    }
}

/// Microseconds for each piece of work. They take turns, and each one's best turn counts.
fn time<const N: usize>(repeats: usize, mut work: impl FnMut(usize)) -> [f64; N] {
    let mut best = [f64::MAX; N];
    for (which, _) in (0..N).cycle().zip(0..25 * N) {
        let started = Instant::now();
        (0..repeats).for_each(|_| work(which));
        best[which] = best[which].min(started.elapsed().as_secs_f64() * 1e6 / repeats as f64);
    }
    best
}

fn peak(work: impl FnOnce()) -> f64 {
    [&HELD, &PEAK].iter().for_each(|counter| counter.store(0, Relaxed));
    COUNTS.store(true, Relaxed);
    work();
    COUNTS.store(false, Relaxed);
    PEAK.load(Relaxed) as f64
}

fn run() {
    let link = |kind| arelay::builtin::registry().build(kind, kind, &Document::parse("", Path::new("")).options());
    let chain = Chain::default()
        .append(["soft_delete", "tenant", "limit"].into_iter().filter_map(link))
        .expect("the order is right");
    let mut bench = Bench { chain, view: View::default() };
    bench.view.set_facts(Facts::new(SearchPath::new(vec!["public".to_owned()]), Vec::new()));
    let (none, warm) = (Shapes::new(0), Shapes::new(1 << 20));
    let join = "SELECT p.id, p.title, a.name, c.body FROM posts p JOIN authors a ON a.id = p.author_id LEFT JOIN comments c ON c.post_id = p.id WHERE p.id = 7 ORDER BY c.id";
    for (name, sql) in [("point", "SELECT title, score FROM posts WHERE id = 7"), ("join", join)] {
        let [new, known, theirs] = time(100, |which| match [&none, &warm].get(which) {
            Some(shapes) => drop(black_box(bench.rewrite(sql, shapes))),
            None => {
                let parsed = pg_query::parse(sql, pg_query::ParserOptions::DEFAULT).expect("it is valid");
                black_box(pg_query::deparse(&parsed.protobuf, pg_query::DeparseOptions::default()).ok());
            }
        });
        println!(
            "new shape, {name}: {new:.0} us, {:.2} x pg_query's parse and deparse; known shape: {known:.2} us",
            new / theirs
        );
    }
    for (name, start, item, end) in [
        ("IN list", "SELECT id FROM posts WHERE id IN (0", ", #", ")"),
        ("VALUES", "INSERT INTO posts (id) VALUES (0)", ", (#)", ""),
    ] {
        let texts = [2_000, 20_000].map(|count| {
            let items: String = (0..count).map(|id| item.replace('#', &(100_000 + id).to_string())).collect();
            format!("{start}{items}{end}")
        });
        let [quick, slow] = time(1, |which| drop(bench.rewrite(&texts[which], &none)));
        let [small, large] = texts.each_ref().map(|sql| peak(|| drop(bench.rewrite(sql, &none))));
        println!("ten times as long, {name}: {:.1} x the time, {:.1} x the memory", slow / quick, large / small);
    }
}

fn main() {
    std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(run)
        .expect("a thread starts")
        .join()
        .expect("the benchmark runs");
}
