//! Lua states for executions. A state is used again, and the script starts anew in it each time.

use std::ops::Deref;
use std::sync::{Arc, Mutex};

use arelay_chain::Refusal;
use mlua::{Function, Table};

use super::arguments::LAST_GSUB;
use super::sandbox::{Program, Sandbox};
use crate::lock;

const MOST_IDLE: usize = 64;
/// A state that has grown past this is not kept.
const LARGEST_IDLE: usize = 512 << 10;

/// Only with one of these can a script reach a table that outlives its execution.
const WAYS_OUT: [&str; 3] = ["_G", "_ENV", "getmetatable"];
/// Only with one of these can it tell that a table is filled at its first use.
const RAW_WAYS: [&str; 4] = ["next", "rawget", "rawset", "setmetatable"];

pub struct Pool {
    program: Program,
    is_reused: bool,
    is_lazy: bool,
    idle: Mutex<Vec<State>>,
}

/// A sandbox with the functions of execution.lua.
pub struct State {
    pub sandbox: Sandbox,
    pub start: Function,
    pub finish: Function,
    pub start_and_finish: Function,
}

/// A state for one execution.
pub struct Lent {
    state: Option<State>,
    pool: Arc<Pool>,
}

impl Pool {
    pub fn new(program: Program) -> Arc<Self> {
        let mentions = |wanted: &[&str]| {
            let mut words = program.source.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
            words.any(|word| wanted.contains(&word))
        };
        let is_reused = !mentions(&WAYS_OUT);
        let is_lazy = is_reused && !mentions(&RAW_WAYS);
        Arc::new(Self { program, is_reused, is_lazy, idle: Mutex::default() })
    }

    pub fn lend(self: &Arc<Self>) -> Result<Lent, Refusal> {
        let idle = lock(&self.idle).pop();
        let state = idle.map_or_else(|| self.make(), Ok)?;
        state.sandbox.start_execution();
        Ok(Lent { state: Some(state), pool: self.clone() })
    }

    fn make(&self) -> Result<State, Refusal> {
        let sandbox = Sandbox::empty(&self.program)?;
        // On the script's first line, so that errors keep their line numbers. It is known to compile by itself.
        let source = format!("return function(_ENV, ...) {}\nend", self.program.source);
        let (start, finish, start_and_finish) = sandbox.run(|lua| {
            let script: Function = sandbox.chunk(&source).eval()?;
            let last_gsub: Table = lua.named_registry_value(LAST_GSUB)?;
            let arguments = (script, last_gsub, self.is_reused, self.is_lazy);
            lua.load(include_str!("execution.lua")).set_name("=execution").call(arguments)
        })?;
        Ok(State { sandbox, start, finish, start_and_finish })
    }
}

impl Deref for Lent {
    type Target = State;

    fn deref(&self) -> &State {
        self.state.as_ref().expect("it is taken only when this is dropped")
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if self.pool.is_reused && self.sandbox.lua.used_memory() <= LARGEST_IDLE {
            let mut idle = lock(&self.pool.idle);
            if idle.len() < MOST_IDLE {
                idle.extend(self.state.take());
            }
        }
    }
}
