use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arelay_arel::Command;
use arelay_chain::host::{Plan, Rendering, Scan};
use arelay_chain::{Chain, Field, Source};

use crate::backend::Definition;
use crate::session::state::Pairs;
use crate::upstream::{Part, SentText};

/// A statement as the client wrote it.
pub struct Original {
    pub sql: Arc<str>,
    pub scan: Scan,
    has_run: AtomicBool,
}

impl Original {
    pub fn new(sql: Arc<str>, scan: Scan) -> Arc<Self> {
        Arc::new(Self { sql, scan, has_run: AtomicBool::new(false) })
    }

    /// True once.
    pub fn is_first_run(&self) -> bool {
        !self.has_run.swap(true, Relaxed)
    }

    pub fn source(&self) -> Source<'_> {
        Source { sql: &self.sql, scan: &self.scan }
    }
}

/// What the chain made of it.
#[derive(Clone)]
pub struct Rewritten {
    pub original: Arc<Original>,
    pub plan: Arc<Plan>,
    pub chain: Chain,
    pub comment: Pairs,
    pub text: Arc<SentText>,
    /// How many parameters the client has, if the server's copy has context values after them.
    pub own_parameters: Option<usize>,
    pub tag: Option<&'static str>,
}

impl Rewritten {
    pub fn new(
        original: Arc<Original>,
        plan: &Arc<Plan>,
        chain: &Chain,
        comment: &[(String, String)],
        sent: String,
        rendering: Option<Rendering>,
    ) -> Self {
        let parts = vec![Part { original: 0..original.sql.len(), sent: 0..sent.len(), plan: plan.clone(), rendering }];
        let text = SentText { original: original.sql.clone(), sent, strings: original.scan.strings(), parts };
        Self {
            original,
            plan: plan.clone(),
            chain: chain.clone(),
            comment: comment.to_vec(),
            text: Arc::new(text),
            own_parameters: None,
            tag: None,
        }
    }

    pub fn sql(&self) -> &str {
        &self.text.sent
    }

    pub fn run(&self) -> Run<'_> {
        Run {
            source: self.original.source(),
            sql: self.sql(),
            plan: &self.plan,
            chain: &self.chain,
            comment: &self.comment,
            is_by_execute: false,
        }
    }

    /// As SQL's EXECUTE runs it.
    pub fn run_by_execute(&self) -> Run<'_> {
        Run { is_by_execute: true, ..self.run() }
    }
}

/// A statement that is about to run.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub source: Source<'a>,
    pub sql: &'a str,
    pub plan: &'a Arc<Plan>,
    pub chain: &'a Chain,
    pub comment: &'a [(String, String)],
    /// Where the text is a PREPARE, what runs is the statement in it.
    pub is_by_execute: bool,
}

impl<'a> Run<'a> {
    /// The name that it prepares, if it is SQL's PREPARE.
    pub fn prepares(&self) -> Option<&'a str> {
        match &self.plan.effects.command {
            Some(Command::Prepare(name)) if !self.is_by_execute => Some(name),
            _ => None,
        }
    }

    /// Whether a failed transaction runs it.
    pub fn leaves_failure(&self) -> bool {
        self.ends_transaction()
            || matches!(self.plan.effects.command, Some(Command::RollbackTo(_) | Command::PrepareTransaction))
    }

    pub fn ends_transaction(&self) -> bool {
        matches!(self.plan.effects.command, Some(Command::Commit { .. } | Command::Rollback { .. }))
    }
}

/// A statement under a name.
pub struct Prepared {
    rewritten: Arc<Rewritten>,
    definition: Definition,
    /// The session's version when `rewritten` was last found to be right.
    checked_at: Option<u64>,
    /// The last column of each table that its stars had at first.
    widths: Vec<(u32, i16)>,
    /// The places of the columns that the client was not told of.
    hidden: Vec<usize>,
    /// About the memory that it holds.
    weight: usize,
}

impl Prepared {
    /// Without a version, it is rewritten again at its first use.
    pub fn new(rewritten: Rewritten, definition: Definition, version: Option<u64>) -> Self {
        Self {
            // The rewritten text can change, so it is taken to be as large as the original.
            weight: 1024 + 4 * rewritten.original.sql.len() + rewritten.original.scan.weight(),
            widths: rewritten.plan.widths.clone(),
            rewritten: Arc::new(rewritten),
            definition,
            checked_at: version,
            hidden: Vec::new(),
        }
    }

    pub fn definition(&self) -> &Definition {
        &self.definition
    }

    pub fn rewritten(&self) -> &Arc<Rewritten> {
        &self.rewritten
    }

    pub fn is_checked_at(&self, version: u64) -> bool {
        self.checked_at == Some(version)
    }

    /// Without a version, it is rewritten again at its next use.
    pub fn update(&mut self, rewritten: Arc<Rewritten>, version: Option<u64>) {
        self.rewritten = rewritten;
        self.checked_at = version;
    }

    pub fn widths(&self) -> &[(u32, i16)] {
        &self.widths
    }

    pub fn hidden(&self) -> &[usize] {
        &self.hidden
    }

    pub fn describe_parameters(&mut self, types: &[u32]) {
        self.definition.set_types(types);
    }

    /// Gives it other types. A shared connection knows a copy by the address of its text, so that changes too.
    pub fn redeclare(&mut self, types: &[u32]) {
        self.definition.set_types(types);
        let text = Arc::new(SentText::clone(&self.rewritten.text));
        self.rewritten = Arc::new(Rewritten { text, ..Rewritten::clone(&self.rewritten) });
    }

    pub fn describe_result(&mut self, fields: &[Field], hidden: Vec<usize>) {
        self.hidden = hidden;
        self.definition.describe_result(fields);
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }
}
