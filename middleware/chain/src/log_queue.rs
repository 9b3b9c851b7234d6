//! Standard error, behind a bounded queue, so that a pipe which nobody reads stalls no client.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::sync::{Condvar, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::lock;

const MOST_BYTES: usize = 4 << 20;

/// How long lines gather after a write, which spares each of them a system call.
const PAUSE: Duration = Duration::from_millis(5);

/// So many lines a second go to a file at once. They are then there before the client has its reply.
const MOST_DIRECT: u32 = 500;

static LOG: LazyLock<Log> = LazyLock::new(Log::start);

struct Log {
    queue: Mutex<Queue>,
    changed: Condvar,
    is_file: bool,
    has_writer: bool,
}

struct Queue {
    text: Vec<u8>,
    /// The writer has no lines in hand, and must be woken.
    is_idle: bool,
    dropped: u64,
    /// How many of those the log itself has told of.
    reported: u64,
    second: Instant,
    direct_this_second: u32,
}

/// Writes whole lines, each with its line break. They are dropped and counted if the reader is too far behind.
pub fn write_log(lines: &[u8]) {
    let log = &*LOG;
    let mut queue = lock(&log.queue);
    if !log.has_writer || (log.is_file && queue.is_idle && queue.may_write_directly()) {
        let _ = std::io::stderr().write_all(lines);
    } else if queue.text.len() + lines.len() > MOST_BYTES {
        queue.dropped += 1;
    } else {
        queue.text.extend_from_slice(lines);
        if std::mem::take(&mut queue.is_idle) {
            log.changed.notify_all();
        }
    }
}

pub fn dropped_log_lines() -> u64 {
    lock(&LOG.queue).dropped
}

/// Waits until all lines are written, or the time is up.
pub fn flush_log(time: Duration) {
    drop(LOG.changed.wait_timeout_while(lock(&LOG.queue), time, |queue| !queue.is_idle));
}

impl Queue {
    fn may_write_directly(&mut self) -> bool {
        if self.second.elapsed() >= Duration::from_secs(1) {
            self.second = Instant::now();
            self.direct_this_second = 0;
        }
        self.direct_this_second += 1;
        self.direct_this_second <= MOST_DIRECT
    }
}

impl Log {
    fn start() -> Self {
        let output = std::io::stderr().as_fd().try_clone_to_owned().map(File::from);
        let queue = Queue {
            text: Vec::new(),
            is_idle: true,
            dropped: 0,
            reported: 0,
            second: Instant::now(),
            direct_this_second: 0,
        };
        let writer = std::thread::Builder::new().name("arelay-log".to_owned()).spawn(|| LOG.write_forever());
        Self {
            queue: Mutex::new(queue),
            changed: Condvar::new(),
            is_file: output.and_then(|output| output.metadata()).is_ok_and(|metadata| metadata.is_file()),
            has_writer: writer.is_ok(),
        }
    }

    fn write_forever(&self) {
        loop {
            let mut queue = lock(&self.queue);
            if queue.text.is_empty() {
                queue.is_idle = true;
                self.changed.notify_all();
                queue = self.changed.wait_while(queue, |queue| queue.is_idle).unwrap_or_else(PoisonError::into_inner);
            }
            let (text, lost) = (std::mem::take(&mut queue.text), queue.dropped - queue.reported);
            queue.reported = queue.dropped;
            drop(queue);
            let _ = std::io::stderr().write_all(&text);
            if lost > 0 {
                tracing::warn!("{lost} lines were dropped, because the log was not read fast enough");
            }
            std::thread::sleep(PAUSE);
        }
    }
}
