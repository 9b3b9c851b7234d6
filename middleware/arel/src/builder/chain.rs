use crate::{Result, Select};

/// A reusable query whose methods chain. Wrap a [`Select`] in a type, and give it the steps of your domain.
///
/// ```
/// use arelay_arel::{QueryBuilder, Select, Table};
///
/// struct Posts(Select);
///
/// impl QueryBuilder for Posts {
///     fn query(&self) -> &Select {
///         &self.0
///     }
///
///     fn with_query(&self, query: Select) -> Self {
///         Posts(query)
///     }
/// }
///
/// impl Posts {
///     fn scoring(&self, least: Option<i32>) -> Self {
///         self.step_with(least, |query, least| query.where_(Table::new("posts").col("score").gteq(least)))
///     }
///
///     fn newest(&self) -> Self {
///         self.step(|query| query.order(Table::new("posts").col("id").desc()))
///     }
/// }
///
/// let all = Posts(Table::new("posts").select());
/// assert_eq!(all.scoring(Some(3)).newest().to_sql()?, "SELECT * FROM posts WHERE posts.score >= 3 ORDER BY posts.id DESC");
/// assert_eq!(all.scoring(None).to_sql()?, "SELECT * FROM posts");
/// # Ok::<(), arelay_arel::Error>(())
/// ```
pub trait QueryBuilder: Sized {
    fn query(&self) -> &Select;

    /// A builder like this one around another query.
    fn with_query(&self, query: Select) -> Self;

    /// A new builder with the query changed.
    fn step(&self, change: impl FnOnce(Select) -> Select) -> Self {
        self.with_query(change(self.query().clone()))
    }

    /// As [`QueryBuilder::step`], for a change that can fail.
    fn try_step<E>(&self, change: impl FnOnce(Select) -> Result<Select, E>) -> Result<Self, E> {
        change(self.query().clone()).map(|query| self.with_query(query))
    }

    /// As [`QueryBuilder::step`], but an absent argument changes nothing.
    fn step_with<T>(&self, argument: Option<T>, change: impl FnOnce(Select, T) -> Select) -> Self {
        self.step(|query| match argument {
            Some(argument) => change(query, argument),
            None => query,
        })
    }

    fn to_sql(&self) -> Result<String> {
        self.query().to_sql()
    }
}
