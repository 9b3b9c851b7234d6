//! Tells when a result has reached a limit that a middleware put on it, across the fetches of a cursor too.

use std::collections::VecDeque;
use std::sync::Arc;

use arelay_arel::{CursorUse, Movement};
use arelay_chain::host::{Plan, RowCap};

/// Cursors end with their transactions unseen, so only the newest are followed.
const MOST_CURSORS: usize = 1000;

struct Cursor {
    name: String,
    cap: Arc<RowCap>,
    position: u64,
}

/// The cursors that have a cap and have not reached it, oldest first.
#[derive(Default)]
pub struct Caps(VecDeque<Cursor>);

impl Caps {
    /// Notes that a statement has ended, with `rows` in all. Gives the cap that it has reached, if any.
    pub fn completed(&mut self, plan: &Plan, rows: u64) -> Option<Arc<RowCap>> {
        match plan.cursor() {
            None => plan.cap().filter(|cap| cap.rows == rows).cloned(),
            Some(cursor) => self.follow(cursor, plan.cap(), rows),
        }
    }

    fn follow(&mut self, cursor: &CursorUse, cap: Option<&Arc<RowCap>>, rows: u64) -> Option<Arc<RowCap>> {
        match cursor {
            CursorUse::Declare(name) => {
                self.0.retain(|cursor| cursor.name != *name);
                if self.0.len() >= MOST_CURSORS {
                    self.0.pop_front();
                }
                self.0.push_back(Cursor { name: name.clone(), cap: cap?.clone(), position: 0 });
            }
            CursorUse::Close(Some(name)) => self.0.retain(|cursor| cursor.name != *name),
            CursorUse::Close(None) => self.0.clear(),
            CursorUse::Move(name, movement) => {
                let place = self.0.iter().position(|cursor| cursor.name == *name)?;
                let cursor = &mut self.0[place];
                cursor.position = match *movement {
                    Movement::Forward => cursor.position.saturating_add(rows),
                    Movement::Backward => cursor.position.saturating_sub(rows),
                    // The end may be the cap's.
                    Movement::Absolute(row) => u64::try_from(row).unwrap_or(u64::MAX),
                    Movement::Relative(step) => cursor.position.saturating_add_signed(step),
                };
                if cursor.position >= cursor.cap.rows {
                    return self.0.remove(place).map(|cursor| cursor.cap);
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_reaches_its_cap_once() {
        let cap = Arc::new(RowCap::new(5, arelay_chain::Refusal::new("01000", "cut")));
        let (mut caps, name) = (Caps::default(), || "c".to_owned());
        caps.follow(&CursorUse::Declare(name()), Some(&cap), 0);
        let mut moved = |movement, rows| caps.follow(&CursorUse::Move(name(), movement), None, rows).is_some();
        let steps = [
            (Movement::Forward, 4),
            (Movement::Backward, 2),
            (Movement::Forward, 2),
            (Movement::Forward, 1),
            (Movement::Forward, 0),
        ];
        assert_eq!(steps.map(|(movement, rows)| moved(movement, rows)), [false, false, false, true, false]);
    }
}
