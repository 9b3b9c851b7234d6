//! The clients that wait for a connection. Those of one line are served in order, and the lines in turn.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

pub struct Queue<T> {
    /// No line is empty, and each has one place in `turns`.
    lines: HashMap<Arc<str>, VecDeque<T>>,
    turns: VecDeque<Arc<str>>,
    /// Those that come before all lines.
    first: VecDeque<T>,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { lines: HashMap::default(), turns: VecDeque::new(), first: VecDeque::new() }
    }
}

impl<T> Queue<T> {
    pub fn is_empty(&self) -> bool {
        self.turns.is_empty() && self.first.is_empty()
    }

    pub fn len(&self) -> usize {
        self.first.len() + self.lines.values().map(VecDeque::len).sum::<usize>()
    }

    /// Without a line, it goes before all that have one.
    pub fn push(&mut self, line: Option<&Arc<str>>, waiter: T) {
        let Some(name) = line else { return self.first.push_back(waiter) };
        if let Some(line) = self.lines.get_mut(name) {
            return line.push_back(waiter);
        }
        self.lines.insert(name.clone(), [waiter].into());
        self.turns.push_back(name.clone());
    }

    /// `served` is the line that has just had the connection, and so lets another go first.
    pub fn pop(&mut self, served: Option<&str>) -> Option<T> {
        if !self.first.is_empty() {
            return self.first.pop_front();
        }
        if self.turns.front().is_some_and(|next| Some(&**next) == served) {
            self.turns.rotate_left(1);
        }
        let name = self.turns.pop_front()?;
        let line = self.lines.get_mut(&name)?;
        let waiter = line.pop_front();
        if line.is_empty() {
            self.lines.remove(&name);
        } else {
            self.turns.push_back(name);
        }
        waiter
    }

    pub fn retain(&mut self, stays: impl Fn(&T) -> bool) {
        self.first.retain(&stays);
        self.lines.retain(|_, line| {
            line.retain(&stays);
            !line.is_empty()
        });
        self.turns.retain(|name| self.lines.contains_key(name));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_keeps_its_order_and_lets_others_in() {
        let (mut queue, flood, quiet) = (Queue::default(), "flood".into(), "quiet".into());
        for number in 1..5 {
            queue.push(Some(&flood), number);
        }
        queue.push(Some(&quiet), 10);
        queue.push(Some(&quiet), 11);
        queue.push(None, 0);
        queue.retain(|number| *number != 3);
        assert_eq!(queue.len(), 6);
        let order = [None, Some("flood"), None, None, None, None].map(|served| queue.pop(served).unwrap());
        assert_eq!(order, [0, 10, 1, 11, 2, 4]);
        assert!(queue.is_empty());
    }
}
