use std::cell::Cell;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::runtime::{Handle, RuntimeFlavor};

type StepAside = fn(&mut dyn FnMut());

thread_local! {
    static STEP_ASIDE: Cell<StepAside> = const { Cell::new(in_tokio) };
}

fn in_tokio(work: &mut dyn FnMut()) {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// Tells [`blocking`] how this thread's event loop makes way. The function must call its argument.
#[doc(hidden)]
pub fn step_aside_with(step_aside: StepAside) {
    STEP_ASIDE.set(step_aside);
}

/// Runs work that may take long or wait, while another thread serves this thread's other clients.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    let (mut work, mut result) = (Some(work), None);
    STEP_ASIDE.get()(&mut || result = work.take().map(|work| work()));
    result.expect("stepping aside runs the work once")
}

/// Hands this thread's other clients to another thread, for work that has turned out to be long and cannot be put
/// into [`blocking`] any more. The calling task has the thread to itself until it next waits.
pub fn make_way() {
    let Ok(runtime) = Handle::try_current() else { return };
    if runtime.runtime_flavor() == RuntimeFlavor::MultiThread {
        let (sender, taken_over) = std::sync::mpsc::channel();
        runtime.spawn(async move { sender.send(()) });
        // Without a spare thread nobody takes over.
        let _ = blocking(|| taken_over.recv_timeout(std::time::Duration::from_millis(100)));
    }
}

/// Locks a mutex even after a panic, which must fail one statement and not all that share the lock.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
