//! A network that delivers data in pieces of random size.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// It takes no more connections once it is dropped.
pub struct Relay {
    pub port: u16,
    is_closed: Arc<AtomicBool>,
}

impl Relay {
    pub fn to(target: u16) -> Self {
        let (listener, is_closed) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<AtomicBool>::default());
        let relay = Self { port: listener.local_addr().unwrap().port(), is_closed: is_closed.clone() };
        let mut random = fastrand::Rng::with_seed(super::setting("ARELAY_SEED", 1));
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !is_closed.load(Relaxed)) {
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to, random) = (from.try_clone().unwrap(), to.try_clone().unwrap(), random.fork());
                    std::thread::spawn(move || pass(from, to, random));
                }
            }
        });
        relay
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, mut random: fastrand::Rng) {
    let _ = to.set_nodelay(true);
    let mut buffer = vec![0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let mut rest = &buffer[..count];
        while !rest.is_empty() {
            // Each order of size is as likely as the others, up to that of the read.
            let largest = 1 << random.u32(..=count.ilog2() + 1);
            let piece = rest.split_off(..random.usize(1..=largest).min(rest.len())).unwrap();
            // What the other side said before it left is still on its way.
            if to.write_all(piece).is_err() {
                return;
            }
            // The reader gets to run, so that it sees the piece alone.
            std::thread::yield_now();
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.is_closed.store(true, Relaxed);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
