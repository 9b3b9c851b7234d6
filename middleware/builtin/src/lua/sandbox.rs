//! A Lua state with no way out, and with limits on instructions and memory.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arelay_chain::{Refusal, sqlstate};
use mlua::{Function, HookTriggers, Lua, LuaOptions, StdLib, Value, Variadic, VmState};

use super::arguments::{Arguments, LAST_GSUB};
use super::pattern_cost::count_steps;
use super::stopwatch::Stopwatch;
use crate::lock;

const STEP: u32 = 100;
/// Finding the line that is running costs more than a step.
const STEPS_IN_A_LINE: usize = 10;
/// About a fifth of a millisecond's instructions.
const QUICK: usize = 20_000;
/// With the usual limit, a pattern may go over the longest statement a few times.
const PATTERN_STEPS_IN_AN_INSTRUCTION: usize = 20;
/// About the memory of one node of a tree.
const NODE_BYTES: usize = 400;

#[derive(Clone)]
pub struct Program {
    pub name: String,
    pub source: String,
    pub instructions: usize,
    pub memory: usize,
}

/// What one call has used, and why it must stop.
pub struct Meter {
    most_instructions: usize,
    most_nodes: usize,
    instructions: AtomicUsize,
    /// How many more may run, over all calls, before the thread's other clients are handed on.
    until_making_way: AtomicUsize,
    /// Trees live outside Lua's heap, so they are counted here.
    pub nodes: AtomicUsize,
    stopwatch: Mutex<Stopwatch>,
    place: Mutex<usize>,
    stop: Mutex<Option<Refusal>>,
}

impl Meter {
    pub fn of(lua: &Lua) -> mlua::Result<Arc<Self>> {
        lua.app_data_ref::<Arc<Self>>()
            .map(|meter| meter.clone())
            .ok_or_else(|| mlua::Error::runtime("the sandbox is gone"))
    }

    pub fn stop(&self, refusal: Refusal) -> mlua::Error {
        mlua::Error::runtime(lock(&self.stop).get_or_insert(refusal).message.clone())
    }

    pub fn spend(&self, instructions: usize) -> mlua::Result<()> {
        let instructions = instructions.min(self.most_instructions.saturating_add(1));
        let left = self.until_making_way.load(Relaxed).checked_sub(instructions);
        self.until_making_way.store(left.unwrap_or(10 * QUICK), Relaxed);
        if left.is_none() {
            arelay_chain::make_way();
        }
        if self.instructions.fetch_add(instructions, Relaxed) + instructions <= self.most_instructions {
            return Ok(());
        }
        Err(self.stop_after(&format!("{} instructions", self.most_instructions)))
    }

    fn stop_after(&self, limit: &str) -> mlua::Error {
        let refusal = Refusal::new(sqlstate::QUERY_CANCELED, format!("stopped after {limit}"));
        self.stop(refusal.hint("Look for an endless loop, or raise instructions."))
    }

    fn step(&self, lua: &Lua) -> mlua::Result<()> {
        let is_in_time = lock(&self.stopwatch).check();
        let steps = self.instructions.load(Relaxed) / STEP as usize;
        if (!is_in_time || steps % STEPS_IN_A_LINE == STEPS_IN_A_LINE - 1)
            && let Some(line) = current_line(lua)
        {
            *lock(&self.place) = line;
        }
        if !is_in_time {
            return Err(self.stop_after(&format!("the time of {} instructions", self.most_instructions)));
        }
        self.spend(STEP as usize)
    }

    /// Counts a new tree against both limits.
    pub fn hold(&self, lua: &Lua, nodes: usize) -> mlua::Result<()> {
        self.spend(nodes)?;
        if self.nodes.load(Relaxed) + nodes > self.most_nodes {
            lua.gc_collect()?;
        }
        if self.nodes.fetch_add(nodes, Relaxed) + nodes > self.most_nodes {
            Err(self.stop(out_of_memory()))
        } else {
            Ok(())
        }
    }
}

fn out_of_memory() -> Refusal {
    Refusal::new(sqlstate::OUT_OF_MEMORY, "stopped at its memory limit").hint("Hold less, or raise memory.")
}

pub struct Sandbox {
    pub lua: Lua,
    meter: Arc<Meter>,
    name: Arc<str>,
}

/// The line of the script that is running.
fn current_line(lua: &Lua) -> Option<usize> {
    let of_script = |level| {
        lua.inspect_stack(level, |frame| {
            let is_in_script = frame.source().source.is_some_and(|source| source.starts_with('@'));
            if is_in_script { frame.current_line() } else { None }
        })
    };
    (0..8).find_map(|level| of_script(level).flatten())
}

/// Arguments that are of no use are left for Lua's own function to refuse.
fn spend_on_pattern(
    lua: &Lua,
    (text, pattern, from, most): (Value, Value, Option<i64>, Option<i64>),
) -> mlua::Result<()> {
    let (Some(text), Some(pattern), Some(from), Some(most)) =
        (lua.coerce_string(text)?, lua.coerce_string(pattern)?, from, most)
    else {
        return Ok(());
    };
    let (text, meter) = (text.as_bytes(), Meter::of(lua)?);
    let distance = usize::try_from(from.unsigned_abs()).unwrap_or(usize::MAX);
    let from = if from < 0 { text.len().saturating_sub(distance) } else { distance.saturating_sub(1) };
    let report = |steps| meter.spend(steps / PATTERN_STEPS_IN_AN_INSTRUCTION);
    count_steps(&text, &pattern.as_bytes(), (from, usize::try_from(most).unwrap_or(0)), &report)
}

impl Sandbox {
    /// A state in which the script's top level has run.
    pub fn new(program: &Program) -> Result<Self, Refusal> {
        let sandbox = Self::empty(program)?;
        sandbox.run(|_| sandbox.chunk(&program.source).exec())?;
        Ok(sandbox)
    }

    pub fn chunk<'a>(&self, source: &'a str) -> mlua::chunk::Chunk<'a> {
        self.lua.load(source).set_name(format!("@{}", self.name)).set_mode(mlua::chunk::ChunkMode::Text)
    }

    pub fn start_execution(&self) {
        self.meter.until_making_way.store(QUICK, Relaxed);
    }

    pub fn empty(program: &Program) -> Result<Self, Refusal> {
        let libraries = StdLib::STRING | StdLib::TABLE | StdLib::MATH | StdLib::UTF8;
        let lua = Lua::new_with(libraries, LuaOptions::default())
            .map_err(|error| Refusal::new(sqlstate::INTERNAL_ERROR, error.to_string()))?;
        let meter = Arc::new(Meter {
            most_instructions: program.instructions,
            most_nodes: program.memory / NODE_BYTES,
            instructions: AtomicUsize::new(0),
            until_making_way: AtomicUsize::new(QUICK),
            nodes: AtomicUsize::new(0),
            stopwatch: Mutex::new(Stopwatch::new(program.instructions)),
            place: Mutex::new(0),
            stop: Mutex::new(None),
        });
        let sandbox = Self { lua, meter, name: program.name.as_str().into() };
        sandbox.run(|lua| {
            sandbox.furnish(lua)?;
            lua.set_memory_limit(program.memory)
        })?;
        Ok(sandbox)
    }

    fn furnish(&self, lua: &Lua) -> mlua::Result<()> {
        lua.set_app_data(self.meter.clone());
        let (meter, name) = (self.meter.clone(), self.name.clone());
        let is_stopped = lua.create_function(|lua, ()| Ok(lock(&Meter::of(lua)?.stop).is_some()))?;
        let spend = lua.create_function(|lua, instructions: f64| Meter::of(lua)?.spend(instructions as usize))?;
        let last_gsub = lua.create_table()?;
        lua.set_named_registry_value(LAST_GSUB, &last_gsub)?;
        lua.load(include_str!("prelude.lua")).set_name("=prelude").call::<()>((
            is_stopped,
            last_gsub,
            spend,
            lua.create_function(spend_on_pattern)?,
        ))?;
        let log = lua.create_function(move |_, parts: Variadic<Value>| {
            let text = parts.iter().map(Value::to_string).collect::<mlua::Result<Vec<_>>>()?.join(" ");
            // The script runs again, with the statement's whole lists.
            if !arelay_arel::lists::has_looked() {
                tracing::info!(script = &*name, "{}", text.replace(char::is_control, " "));
            }
            Ok(())
        })?;
        let refuse = |lua: &Lua, values: Variadic<Value>| {
            let refusal = Arguments::use_all(lua, "refuse", &values, |arguments| {
                let has_hint = arguments.optional(1).is_some_and(|hint| !hint.is_nil());
                Ok(Refusal {
                    hint: has_hint.then(|| arguments.text(1)).transpose()?,
                    ..Refusal::denied(arguments.text(0)?)
                })
            })?;
            Err::<(), _>(Meter::of(lua)?.stop(refusal))
        };
        let redact = |lua: &Lua, values: Variadic<Value>| {
            let sql = Arguments::use_all(lua, "redact", &values, |arguments| arguments.text(0))?;
            Ok(arelay_chain::redact(&sql, arelay_arel::Strings::Standard, false))
        };
        let globals = lua.globals();
        globals.set("print", &log).and(globals.set("log", log))?;
        globals.set("refuse", lua.create_function(refuse)?).and(globals.set("redact", lua.create_function(redact)?))?;
        globals.set("arel", super::words::library(lua)?)?;
        lua.set_hook(HookTriggers::new().every_nth_instruction(STEP), move |lua, _| {
            meter.step(lua).map(|()| VmState::Continue)
        })
    }

    pub fn function(&self, name: &str) -> Option<Function> {
        self.lua.globals().raw_get(name).ok()
    }

    /// Runs one call, with a full allowance of instructions. Its errors name the script and the line.
    pub fn run<T>(&self, call: impl FnOnce(&Lua) -> mlua::Result<T>) -> Result<T, Refusal> {
        self.meter.instructions.store(0, Relaxed);
        lock(&self.meter.stopwatch).reset();
        let result = call(&self.lua);
        let stopped = lock(&self.meter.stop).take();
        let (mut cause, mut text) = match (result, &stopped) {
            (Ok(value), None) => return Ok(value),
            (Ok(_), Some(_)) => (mlua::Error::runtime(""), String::new()),
            (Err(error), _) => (error.clone(), error.to_string()),
        };
        while let mlua::Error::CallbackError { cause: inner, .. } = cause {
            cause = mlua::Error::clone(&inner);
        }
        // Lua shortens a long name in its messages, from the front.
        let tail = format!("{}:", &self.name[self.name.floor_char_boundary(self.name.len().saturating_sub(40))..]);
        let line = text.split(&tail).skip(1).find_map(|rest| rest.split(':').next()?.parse::<usize>().ok());
        let place = format!("{}:{}", self.name, line.unwrap_or(*lock(&self.meter.place)).max(1));
        text = cause.to_string().lines().next().unwrap_or_default().to_owned();
        let message = text
            .rsplit(&tail)
            .next()
            .unwrap_or_default()
            .trim_start_matches(|c: char| c.is_ascii_digit() || c == ':')
            .trim_start_matches("runtime error:");
        let failed = || {
            Refusal::new(sqlstate::EXTERNAL_ROUTINE_EXCEPTION, message.trim())
                .hint("Correct the script; it is read again when its file changes.")
        };
        Err(
            match stopped.unwrap_or_else(|| {
                if matches!(cause, mlua::Error::MemoryError(_)) { out_of_memory() } else { failed() }
            }) {
                refusal
                    if matches!(
                        refusal.code,
                        sqlstate::EXTERNAL_ROUTINE_EXCEPTION | sqlstate::QUERY_CANCELED | sqlstate::OUT_OF_MEMORY
                    ) =>
                {
                    Refusal { message: format!("{place}: {}", refusal.message), ..refusal }
                }
                refusal => refusal,
            },
        )
    }
}
