//! A middleware written in Lua.
//!
//! ```toml
//! [middleware.mine]
//! type   = "lua"
//! script = "function rewrite(statement, context) statement:take(10) end"
//! ```
//!
//! The script starts anew for each rewrite and each execution. Nothing is kept between them, so a cached
//! rewrite cannot be made wrong by it.

mod arguments;
mod execution;
mod pattern_cost;
mod pool;
mod rewrite;
mod sandbox;
mod search;
mod stopwatch;
mod tables;
mod value;
mod words;
mod writes;

use std::sync::Arc;

use arelay_arel::Statement;
use arelay_chain::{Action, Context, Execution, Middleware, Options, Refusal, Source, Traits};

use self::pool::Pool;
use self::sandbox::{Program, Sandbox};

pub struct Script {
    program: Program,
    pool: Arc<Pool>,
    traits: Traits,
    rewrites: bool,
    /// Whether it defines `execute`, `row` and `finish`.
    hooks: [bool; 3],
}

impl Script {
    pub fn new(options: &Options) -> Self {
        let key = if options.has("file") { "file" } else { "script" };
        if options.has("file") == options.has("script") {
            options.fault("", "give either file or script");
        }
        let source = options.file("file").or(options.text("script"));
        let program = Program {
            name: options.text("file").unwrap_or_else(|| "script".to_owned()),
            instructions: options.number("instructions", 1000..=1 << 40).unwrap_or(5_000_000),
            memory: options.bytes("memory").unwrap_or(32 << 20).max(1 << 20),
            source: source.clone().unwrap_or_default(),
        };
        let loaded = Sandbox::new(&program).map_err(|refusal| options.fault(key, refusal.message)).ok();
        let defines = |name: &str| loaded.as_ref().is_some_and(|sandbox| sandbox.function(name).is_some());
        let (rewrites, hooks) = (defines("rewrite"), ["execute", "row", "finish"].map(defines));
        if source.is_some() && loaded.is_some() && !rewrites && hooks == [false; 3] {
            options.fault(key, "the script defines none of rewrite, execute, row and finish");
        }
        let (filters, brings_tables) =
            (options.flag("filters").unwrap_or(false), options.flag("brings_tables").unwrap_or(rewrites));
        Self {
            pool: Pool::new(program.clone()),
            program,
            traits: Traits { filters, brings_tables, slow: true, ..Traits::default() },
            rewrites,
            hooks,
        }
    }
}

impl Middleware for Script {
    fn traits(&self) -> Traits {
        self.traits
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let mut executes = self.hooks.contains(&true);
        if self.rewrites {
            // The client's own tables keep their places in its text.
            let brought = |statement: &Statement| {
                statement.query().kind(arelay_arel::Kind::Table).filter(|table| table.location() < 0).all().len()
            };
            let before = brought(statement);
            executes &= rewrite::run(&Sandbox::new(&self.program)?, statement, context)?;
            if !self.traits.brings_tables && brought(statement) > before {
                return Err(Refusal::denied("the script brought in a table")
                    .hint("Take brings_tables = false out of its options."));
            }
        }
        if executes {
            context.on_execute((), self.hooks[0]);
        }
        Ok(())
    }

    fn execute(&self, execution: &mut Execution) -> Result<Action, Refusal> {
        if self.hooks == [false, false, true] {
            return Ok(execution::wait_for_end(&self.pool, execution));
        }
        execution::start(self.pool.lend()?, execution)
    }
}
