//! A proxy with two middlewares of its own. Run it with `chain = ["by_id", "audit"]`.

use arelay::arel::Statement;
use arelay::chain::{Action, Context, Execution, Middleware, Refusal, Traits, redact};

struct ById;

impl Middleware for ById {
    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let names = context.tables(statement)?;
        match names.first_table(statement) {
            Some(first) if first.has_column("id") && !statement.is_summary(context.schema()) => {
                Ok(statement.change_select(|select| select.reorder([first.table().col("id").asc()]))?)
            }
            _ => Ok(()),
        }
    }
}

struct Audit;

impl Middleware for Audit {
    fn traits(&self) -> Traits {
        Traits { sees_everything: true, ..Traits::default() }
    }

    fn execute(&self, execution: &mut Execution) -> Result<Action, Refusal> {
        let shown = |sql| redact(sql, execution.source.scan.strings(), false);
        eprintln!("{:?} {:?} => {:?}", execution.get("user"), shown(execution.source.sql), shown(execution.sql));
        Ok(Action::Pass)
    }
}

fn main() -> std::process::ExitCode {
    arelay::main(arelay::builtin::registry().register("by_id", |_| ById).register("audit", |_| Audit))
}
