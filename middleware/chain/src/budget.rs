//! The memory that all parsing in the process shares.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};

use crate::{Refusal, lock, sqlstate};

pub const USUAL_PARSE_BYTES: usize = 512 << 20;

/// What a token takes at the peak, with the trees that printing and a policy's checks add. See docs/performance.md.
const BYTES_FOR_EACH_TOKEN: usize = 4 << 10;
/// Text is copied into the trees, and between the parser and them.
const BYTES_FOR_EACH_BYTE: usize = 16;

/// Each holds a thread.
const MOST_WAITING: u64 = 64;

/// A share up to this size takes any room that there is, and does not queue behind a large one.
const SMALL: usize = 4 << 20;

static LIMIT: AtomicUsize = AtomicUsize::new(USUAL_PARSE_BYTES);
static USE: Mutex<Use> = Mutex::new(Use { bytes: 0, queued: 0, served: 0 });
static CHANGED: Condvar = Condvar::new();

struct Use {
    bytes: usize,
    /// How many large shares have been asked for, and how many of those given.
    queued: u64,
    served: u64,
}

pub fn set_parse_bytes(bytes: usize) {
    LIMIT.store(bytes, Relaxed);
    CHANGED.notify_all();
}

/// Room for one statement, until it is dropped.
pub(crate) struct Share(usize);

impl Share {
    /// Waits for room, in the order of asking.
    pub fn take(tokens: usize, text_bytes: usize) -> Result<Self, Refusal> {
        let (bytes, limit) = (tokens * BYTES_FOR_EACH_TOKEN + text_bytes * BYTES_FOR_EACH_BYTE, LIMIT.load(Relaxed));
        let refusal = |message: String| {
            Refusal::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message)
                .hint("Split it, send the values with COPY, or raise parse_bytes in [limits].")
        };
        if bytes > limit {
            let (needed, limit) = (bytes.div_ceil(1 << 20), limit >> 20);
            return Err(refusal(format!(
                "parsing the statement would take about {needed} MB, and the limit is {limit}"
            )));
        }
        let lacks_room = |used: &Use| used.bytes > 0 && used.bytes + bytes > LIMIT.load(Relaxed);
        let mut used = lock(&USE);
        if bytes > SMALL || lacks_room(&used) {
            if used.queued - used.served >= MOST_WAITING {
                return Err(refusal("too many large statements wait to be parsed".to_owned()));
            }
            let turn = used.queued;
            used.queued += 1;
            used = CHANGED
                .wait_while(used, |used| used.served != turn || lacks_room(used))
                .unwrap_or_else(PoisonError::into_inner);
            used.served += 1;
            CHANGED.notify_all();
        }
        used.bytes += bytes;
        Ok(Self(bytes))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        lock(&USE).bytes -= self.0;
        CHANGED.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_never_add_up_to_more_than_the_limit() {
        let third = USUAL_PARSE_BYTES / 3 / BYTES_FOR_EACH_TOKEN;
        assert_eq!(Share::take(4 * third, 0).err().map(|refusal| refusal.code), Some(sqlstate::PROGRAM_LIMIT_EXCEEDED));
        std::thread::scope(|threads| {
            for thread in 0..16 {
                threads.spawn(move || {
                    for _ in 0..50 {
                        let _share = Share::take(third * (1 + thread % 2), 0).unwrap();
                        std::thread::yield_now();
                        assert!(lock(&USE).bytes <= USUAL_PARSE_BYTES);
                    }
                });
            }
        });
    }
}
