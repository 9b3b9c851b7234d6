//! Many sends in one system call, with io_uring.
//!
//! Each send wakes a process, which often takes the CPU from the sender as its call returns. A batch is
//! interrupted once, and that saves more than the calls themselves cost.

use std::io;

/// The most sends in a batch.
pub const LARGEST_BATCH: usize = 32;

#[cfg(target_os = "linux")]
pub struct Ring(io_uring::IoUring);

#[cfg(target_os = "linux")]
impl Ring {
    /// None where the kernel lacks it, or a container forbids it.
    pub fn new() -> Option<Self> {
        let ring = io_uring::IoUring::new(LARGEST_BATCH as u32).ok()?;
        // This came with Linux 5.7, one release after sending did.
        ring.params().is_feature_fast_poll().then_some(Self(ring))
    }

    /// Sends what each socket takes without waiting, and gives each result with its place in `sends`.
    /// After a failure the ring is gone, and the sends without a result have not been made.
    #[allow(unsafe_code)]
    pub fn send<'a>(
        ring: &mut Option<Self>,
        sends: impl Iterator<Item = (socket2::SockRef<'a>, &'a [u8])>,
        mut report: impl FnMut(usize, io::Result<usize>),
    ) {
        use std::os::fd::AsRawFd;

        use io_uring::{opcode, types};

        let Some(Self(own)) = ring else { return };
        let mut count = 0;
        for (socket, data) in sends.take(LARGEST_BATCH) {
            let send = opcode::Send::new(types::Fd(socket.as_raw_fd()), data.as_ptr(), data.len() as u32);
            let entry = send.flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL).build().user_data(count as u64);
            // SAFETY: the socket and the data are borrowed until this returns. A send that may not wait ends
            // in the call that submits it, and one that was not submitted is dropped with the ring.
            if unsafe { own.submission().push(&entry) }.is_err() {
                break;
            }
            count += 1;
        }
        while count > 0 {
            let entered = own.submit_and_wait(count);
            for done in own.completion() {
                let result = usize::try_from(done.result()).map_err(|_| io::Error::from_raw_os_error(-done.result()));
                report(done.user_data() as usize, result);
                count = count.saturating_sub(1);
            }
            if let Some(error) = entered.err().filter(|error| error.kind() != io::ErrorKind::Interrupted) {
                tracing::warn!("io_uring failed, so this worker sends without it from now on: {error}");
                *ring = None;
                return;
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub enum Ring {}

#[cfg(not(target_os = "linux"))]
impl Ring {
    pub fn new() -> Option<Self> {
        None
    }

    pub fn send<'a>(
        _: &mut Option<Self>,
        _: impl Iterator<Item = (socket2::SockRef<'a>, &'a [u8])>,
        _: impl FnMut(usize, io::Result<usize>),
    ) {
    }
}
