use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arelay_arel::{CursorUse, Literal};

use crate::catalog::Basis;
use crate::copied::CopyFill;
use crate::outline::OutlinedStep;
use crate::side_effects::SideEffects;
use crate::template::{Holes, Template};
use crate::{Chain, Effects, Link, Refusal, Source, Values, redact, redact_message, sqlstate};

/// What a chain makes of all statements of one shape.
#[derive(Default)]
pub struct Plan {
    /// None if the text goes on as it is.
    pub(crate) template: Option<Template>,
    pub(crate) refusal: Option<Refusal>,
    pub effects: Effects,
    pub findings: Vec<Finding>,
    pub(crate) slots: Vec<Slot>,
    pub(crate) hooks: Vec<Hook>,
    pub(crate) written: Vec<(String, String)>,
    pub(crate) hints: Vec<String>,
    pub(crate) remarks: Vec<(usize, String)>,
    /// The middlewares that stood aside, each with the context's reason.
    pub(crate) reasons: Vec<(usize, String)>,
    pub(crate) warnings: Vec<Refusal>,
    /// The result columns that the client does not get.
    pub hidden: Vec<String>,
    pub hides_rows: bool,
    pub hides_detail: bool,
    /// The start of the command tag that the client expects, if the server will send another.
    pub tag: Option<&'static str>,
    /// The last column of each table whose star was spelled out.
    pub widths: Vec<(u32, i16)>,
    pub(crate) cap: Option<Arc<RowCap>>,
    pub(crate) cursor: Option<CursorUse>,
    pub(crate) copy_fills: Vec<CopyFill>,
    pub(crate) array_parameters: Vec<(usize, u32)>,
    /// It was made with stand-ins for the statement's lists.
    pub(crate) is_folded: bool,
    /// It only says that a plan must be made with the whole lists.
    pub(crate) needs_items: bool,
    pub(crate) basis: Basis,
    pub(crate) path: Option<PathForNames>,
    pub(crate) side_effects: SideEffects,
    pub(crate) named_settings: Vec<String>,
    pub(crate) steps: Arc<[OutlinedStep]>,
}

/// The search path for a statement whose names the server must resolve, because the catalog may not be read for it.
#[derive(Clone, Debug)]
pub struct PathForNames {
    pub schemas: Vec<String>,
    /// Whether the session's own schemas come after those.
    pub keeps_own: bool,
}

/// The context that a statement was rendered with.
#[derive(Clone)]
pub struct Rendering {
    values: Vec<(String, String)>,
    holes: Holes,
}

/// A limit that a middleware has put on a result.
#[derive(Debug)]
#[non_exhaustive]
pub struct RowCap {
    pub rows: u64,
    /// For the client whose result reaches it.
    pub warning: Refusal,
}

impl RowCap {
    pub fn new(rows: u64, warning: Refusal) -> Self {
        Self { rows, warning }
    }
}

/// A middleware changed the statement, or in shadow it would have changed or refused it.
pub struct Finding {
    /// Its place in [`Chain::running`].
    pub link: usize,
    pub refusal: Option<Refusal>,
}

/// A place in the SQL for a context value.
#[derive(Clone)]
pub(crate) struct Slot {
    pub key: String,
    /// The value that a middleware wrote.
    pub fixed: Option<String>,
    pub required: bool,
    /// A key whose value makes this one's optional.
    pub alternative: Option<String>,
    /// The most characters that the value may have.
    pub longest: Option<usize>,
    /// The most decimal places that it may have.
    pub scale: Option<i32>,
    pub link: usize,
}

pub(crate) struct Hook {
    pub link: usize,
    pub note: Arc<dyn Any + Send + Sync>,
    pub answers: bool,
}

/// A value that may differ from one execution of a plan to the next.
#[derive(Clone, Debug, PartialEq)]
pub enum Operand {
    /// The statement's plain literal with this index.
    Literal(usize),
    /// `$n`.
    Parameter(usize),
    /// A context value.
    Slot(usize),
    Constant(Literal),
}

impl Slot {
    pub fn value<'a>(&'a self, values: &'a dyn Values) -> Option<&'a str> {
        self.fixed.as_deref().or_else(|| values.get(&self.key)).filter(|value| !value.is_empty())
    }
}

/// Whether the server would store the number as it is. Text that is no number is left for the server to refuse.
fn fits_scale(value: &str, scale: i32) -> bool {
    let (digits, exponent) = value.trim().split_once(['e', 'E']).unwrap_or((value.trim(), "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let all = format!("{whole}{fraction}").replace('_', "");
    let zeros = all.len() - all.trim_end_matches('0').len();
    let places = fraction.replace('_', "").len() as i64 - zeros as i64 - exponent.parse::<i32>().map_or(0, i64::from);
    places <= i64::from(scale) || zeros == all.len()
}

impl Plan {
    /// The refusal that holds whatever the context is.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_ref()
    }

    /// Whether its statements need nothing but to be sent.
    pub fn is_plain(&self) -> bool {
        self.refusal.is_none()
            && self.effects.is_empty()
            && !(self.effects.copies || self.has_hooks() || self.trims_result() || self.hides_detail)
    }

    /// The refusal for a context key that is required, and is missing or too long.
    pub fn missing(&self, chain: &Chain, values: &dyn Values) -> Option<Refusal> {
        self.missing_for(chain, values, |link| chain.running().get(link).is_some_and(|link| !link.shadow))
    }

    pub(crate) fn missing_for(
        &self,
        chain: &Chain,
        values: &dyn Values,
        wanted: impl Fn(usize) -> bool,
    ) -> Option<Refusal> {
        for slot in self.slots.iter().filter(|slot| slot.required || slot.scale.is_some()) {
            let key = &slot.key;
            let refusal = match (slot.value(values), slot.longest) {
                (None, _) if !slot.required => continue,
                (None, _) if slot.alternative.as_ref().is_some_and(|other| values.get(other).is_some()) => continue,
                (None, _) => Refusal::denied(format!("the context has no \"{key}\"")).hint(format!(
                    "Run SET arelay.{key} = '...' first, or give it in the connection's options or in a rule."
                )),
                (Some(value), Some(longest)) if value.chars().count() > longest => Refusal::new(
                    sqlstate::STRING_DATA_RIGHT_TRUNCATION,
                    format!("the context's \"{key}\" is too long for a column of {longest} characters"),
                ),
                (Some(value), _) if slot.scale.is_some_and(|scale| !fits_scale(value, scale)) => Refusal::new(
                    sqlstate::NUMERIC_VALUE_OUT_OF_RANGE,
                    format!("the context's \"{key}\" has more digits than its column keeps"),
                ),
                _ => continue,
            };
            if wanted(slot.link) {
                return Some(refusal.by(&chain.running().get(slot.link)?.name));
            }
        }
        None
    }

    /// What it rests on in the catalog.
    pub fn basis(&self) -> &Basis {
        &self.basis
    }

    pub fn path_for_names(&self) -> Option<&PathForNames> {
        self.path.as_ref()
    }

    /// For the client, with each execution.
    pub fn warnings(&self) -> &[Refusal] {
        &self.warnings
    }

    pub fn cap(&self) -> Option<&Arc<RowCap>> {
        self.cap.as_ref()
    }

    /// Empty unless the plan was made for a view that [looks for them](crate::View::report_side_effects).
    pub fn side_effects(&self) -> SideEffects {
        self.side_effects
    }

    /// Custom settings that the views and defaults which it reaches may set.
    pub fn named_settings(&self) -> &[String] {
        &self.named_settings
    }

    /// Empty unless a middleware has changed it, and the view [keeps them](crate::View::keep_steps).
    pub fn steps(&self) -> &Arc<[OutlinedStep]> {
        &self.steps
    }

    /// Why a middleware in shadow would have refused this execution, if it would.
    pub fn shadow_refusal(&self, finding: &Finding, chain: &Chain, values: &dyn Values) -> Option<Refusal> {
        finding.refusal.clone().or_else(|| self.missing_for(chain, values, |link| link == finding.link))
    }

    pub fn cursor(&self) -> Option<&CursorUse> {
        self.cursor.as_ref()
    }

    pub fn copy_fills(&self) -> &[CopyFill] {
        &self.copy_fills
    }

    /// Each number with its type. See [`crate::Context::accept_array`].
    pub fn array_parameters(&self) -> &[(usize, u32)] {
        &self.array_parameters
    }

    pub fn changes_text(&self) -> bool {
        self.template.is_some()
    }

    /// The statement with its literals numbered as the plan has them.
    #[inline]
    pub(crate) fn as_made<'a>(&self, source: Source<'a>) -> Source<'a> {
        if self.is_folded { source } else { source.unfolded() }
    }

    /// Appends the SQL for this statement.
    pub fn render(&self, source: Source, values: &dyn Values, holes: Holes, out: &mut String) {
        match &self.template {
            Some(template) => template.render(self, self.as_made(source), values, holes, out),
            None => out.push_str(source.sql),
        }
    }

    /// Whether SQL that was rendered with [`Holes::Parameters`] holds for every context.
    pub fn is_free_of_context(&self) -> bool {
        self.template.as_ref().is_none_or(Template::is_free_of_context)
    }

    /// The values of the parameters that [`Holes::Parameters`] adds.
    pub fn extra_parameters<'a>(
        &'a self,
        values: &'a dyn Values,
    ) -> impl ExactSizeIterator<Item = Option<&'a str>> + Clone {
        let slots = self.template.as_ref().map_or(&[][..], |template| &template.parameters);
        slots.iter().map(move |slot| self.slots.get(*slot)?.value(values))
    }

    /// The client's parameters that the rewritten SQL does not have.
    pub fn dropped_parameters(&self) -> &[usize] {
        self.template.as_ref().map_or(&[], |template| &template.dropped)
    }

    /// The byte of the client's text that a byte of the SQL that was `sent` came from. Where the plan has lists or
    /// checks, that can depend on the context: [`Plan::rendering`] and [`Plan::locate`] are exact there.
    pub fn original_offset(&self, source: Source, sent: &str, offset: usize) -> Option<usize> {
        let Some(template) = &self.template else { return Some(offset) };
        if template.has_fixed_tokens() {
            return template.original_offset(self.as_made(source), sent, offset);
        }
        let rendering = Rendering { values: Vec::new(), holes: Holes::Constants };
        if self.slots.is_empty() { self.locate(source, &rendering, offset) } else { None }
    }

    /// What [`Plan::locate`] needs of a call of [`Plan::render`]. None where the SQL alone is enough.
    #[inline]
    pub fn rendering(&self, values: &dyn Values, holes: Holes) -> Option<Rendering> {
        self.template.as_ref().filter(|template| !template.has_fixed_tokens())?;
        let mut kept: Vec<(String, String)> = Vec::new();
        for slot in &self.slots {
            if let Some(value) = values.get(&slot.key)
                && kept.iter().all(|(key, _)| *key != slot.key)
            {
                kept.push((slot.key.clone(), value.to_owned()));
            }
        }
        Some(Rendering { values: kept, holes })
    }

    /// The byte of the client's text that a byte of the rendered SQL came from.
    pub fn locate(&self, source: Source, rendering: &Rendering, offset: usize) -> Option<usize> {
        self.template.as_ref()?.locate(self, self.as_made(source), &rendering.values, rendering.holes, offset)
    }

    pub fn has_hooks(&self) -> bool {
        !self.hooks.is_empty()
    }

    /// Whether a middleware may answer in the server's place.
    pub fn may_be_answered(&self) -> bool {
        self.hooks.iter().any(|hook| hook.answers)
    }

    /// Whether the result differs from what the server sends.
    pub fn trims_result(&self) -> bool {
        self.hides_rows || !self.hidden.is_empty()
    }

    /// A constant, a literal or a context value as text. None is a null.
    pub fn text<'a>(
        &'a self,
        operand: &'a Operand,
        source: Source<'a>,
        values: &'a dyn Values,
    ) -> Option<Cow<'a, str>> {
        match operand {
            Operand::Literal(index) => {
                let written = self.as_made(source).literal(*index);
                let text = written.strip_prefix('\'').and_then(|text| text.strip_suffix('\'')).unwrap_or(written);
                Some(if text.contains('\'') { text.replace("''", "'").into() } else { text.into() })
            }
            Operand::Slot(slot) => self.slots.get(*slot)?.value(values).map(Cow::from),
            Operand::Constant(Literal::Text(text)) => Some(text.into()),
            Operand::Constant(constant) => constant.to_text().map(Cow::from),
            Operand::Parameter(_) => None,
        }
    }

    /// Counts one execution, and logs what middlewares in shadow found, once for each shape.
    pub fn count(&self, chain: &Chain, source: Source, values: &dyn Values) {
        for finding in &self.findings {
            let Some(link) = chain.running().get(finding.link) else { continue };
            match link.shadow {
                true => self.report(finding, link, chain, source, values),
                false => drop(link.counters.rewrites.fetch_add(1, Relaxed)),
            }
        }
        for (index, reason) in &self.reasons {
            let Some(link) = chain.running().get(*index) else { continue };
            let reason = link.count_reason(reason);
            if link.is_first_finding((&source.scan.key, reason)) {
                let (middleware, sql) = (&*link.name, redact(source.sql, source.scan.strings, false));
                tracing::info!(middleware, ?reason, ?sql, "across tenants");
            }
        }
    }

    #[cold]
    fn report(&self, finding: &Finding, link: &Link, chain: &Chain, source: Source, values: &dyn Values) {
        let refusal = self.shadow_refusal(finding, chain, values);
        let counters = &link.counters;
        if refusal.is_some() { &counters.shadow_refusals } else { &counters.shadow_rewrites }.fetch_add(1, Relaxed);
        if !link.is_first_finding((&source.scan.key, refusal.as_ref().map(|refusal| refusal.code))) {
            return;
        }
        let (middleware, sql) = (&*link.name, redact(source.sql, source.scan.strings, false));
        match refusal {
            Some(refusal) => {
                let reason = if refusal.code == sqlstate::SYNTAX_ERROR {
                    redact_message(&refusal.message)
                } else {
                    refusal.message
                };
                tracing::info!(middleware, ?reason, ?sql, "shadow: would refuse");
            }
            None => tracing::info!(middleware, ?sql, "shadow: would rewrite"),
        }
    }

    /// About the memory that it holds.
    pub(crate) fn weight(&self) -> usize {
        let refusals = self.findings.iter().flat_map(|finding| &finding.refusal).chain(&self.refusal);
        let texts = refusals
            .map(|refusal| &refusal.message)
            .chain(self.written.iter().map(|(_, value)| value))
            .chain(self.reasons.iter().map(|(_, reason)| reason))
            .chain(&self.hints);
        let items = self.slots.len()
            + self.effects.assignments.len()
            + self.findings.len()
            + self.remarks.len()
            + 2 * self.warnings.len()
            + self.copy_fills.len()
            + 2 * usize::from(self.cap.is_some());
        size_of::<Self>()
            + texts.map(String::len).sum::<usize>()
            + 160 * items
            + self.steps.iter().map(|step| 64 + step.sql.len()).sum::<usize>()
            + self.basis.weight()
            + 1024 * self.hooks.len()
            + self.template.as_ref().map_or(0, Template::weight)
    }
}
