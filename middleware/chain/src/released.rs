//! The names that released programs were written with. They keep working, and the documentation leaves them out.

use std::collections::HashMap;

use crate::host::{
    Basis, Catalog, Checksummed, Meaning, Moment, Name, NameSearch, Plan, SessionInfo, SideEffects, View, Wanted,
};

/// The methods that `Middleware` had. Released middlewares implement them, so they are still what the proxy calls,
/// and by default they ask the [`Extension`](crate::extension::Extension).
macro_rules! middleware_methods {
    () => {
        #[doc(hidden)]
        fn check(&self, schema: &dyn arelay_arel::Schema) -> Vec<String> {
            Inspection::messages(self, schema)
        }

        #[doc(hidden)]
        fn policy(&self) -> Option<&dyn crate::Policy> {
            self.extension().and_then(Extension::policy)
        }

        #[doc(hidden)]
        fn on_error(&self, error: &mut crate::ServerError, schema: &dyn arelay_arel::Schema) {
            if let Some(extension) = self.extension() {
                Extension::on_error(extension, error, schema);
            }
        }

        #[doc(hidden)]
        fn counters(&self) -> Vec<(&'static str, &'static str, u64)> {
            self.extension().map(Extension::counters).unwrap_or_default()
        }

        #[doc(hidden)]
        fn execute_async(&self, execution: &mut Execution) -> Result<crate::Progress, Refusal> {
            match self.extension() {
                Some(extension) => Extension::execute_async(extension, execution),
                None => self.execute(execution).map(crate::Progress::Done),
            }
        }

        #[doc(hidden)]
        fn probe(&self) -> crate::Probe {
            self.extension().map_or(crate::Probe::Fine, Extension::probe)
        }

        #[doc(hidden)]
        fn fact(&self) -> Option<String> {
            self.extension().and_then(Extension::fact)
        }

        #[doc(hidden)]
        fn search_path(&self) -> Option<crate::PathRule> {
            self.extension().and_then(Extension::search_path)
        }

        #[doc(hidden)]
        fn adds_writes(&self, statement: &Statement) -> bool {
            self.extension().is_some_and(|extension| Extension::adds_writes(extension, statement))
        }

        #[doc(hidden)]
        fn fills(&self, table: &arelay_arel::TableUse, schema: &dyn arelay_arel::Schema) -> Option<String> {
            Extension::fills(self.extension()?, table, schema)
        }

        #[doc(hidden)]
        fn expands_views(&self) -> bool {
            self.extension().is_some_and(Extension::expands_views)
        }

        #[doc(hidden)]
        fn widened_key(&self) -> Option<(&str, &str)> {
            self.extension().and_then(Extension::widened_key)
        }
    };
}

pub(crate) use middleware_methods;

#[doc(hidden)]
#[derive(Clone, Default)]
pub struct Stamped {
    pub meaning: Meaning,
    pub stamp: Option<i64>,
}

#[doc(hidden)]
impl Catalog {
    pub fn doubt(&self) {
        self.invalidate();
    }

    pub fn doubt_before(&self, moment: Moment) {
        self.invalidate_before(moment);
    }
}

#[doc(hidden)]
impl Plan {
    pub fn traces(&self) -> SideEffects {
        self.side_effects()
    }
}

#[doc(hidden)]
impl View {
    pub fn look_for_traces(&mut self) {
        self.report_side_effects();
    }

    pub fn plain_facts(&self) -> Option<&SessionInfo> {
        self.plain_session_info()
    }

    pub fn has_facts(&self) -> bool {
        self.has_session_info()
    }

    pub fn set_facts(&mut self, info: SessionInfo) {
        self.set_session_info(info);
    }

    pub fn forget_facts(&mut self) {
        self.forget_session_info();
    }

    pub fn confirmed_with_facts(&self, basis: &Basis, enough: Moment) -> Option<Moment> {
        self.confirmed_with_session_info(basis, enough)
    }

    pub fn doubt_own(&mut self) {
        self.invalidate_own();
    }

    pub fn learn_survey(&self, search: NameSearch, answer: Vec<(String, String)>, asked: Moment) {
        self.learn_search(search, answer, asked);
    }

    pub fn learn_stamped(&mut self, wanted: &Wanted, found: &HashMap<Name, Stamped>, as_of: Moment) -> bool {
        let renamed = |old: &Stamped| Checksummed { meaning: old.meaning.clone(), checksum: old.stamp };
        let found = found.iter().map(|(name, old)| (name.clone(), renamed(old))).collect();
        self.learn_with_checksums(wanted, &found, as_of)
    }
}
