//! A network that delivers data in pieces of random size.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

/// It takes no more connections once it is dropped.
pub struct Relay {
    pub port: u16,
    is_closed: Arc<AtomicBool>,
    target: Arc<AtomicU16>,
    streams: Arc<Mutex<Vec<Weak<TcpStream>>>>,
}

impl Relay {
    pub fn to(target: u16) -> Self {
        let (listener, is_closed) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<AtomicBool>::default());
        let (port, target, streams) =
            (listener.local_addr().unwrap().port(), Arc::new(AtomicU16::new(target)), Arc::default());
        let relay = Self { port, is_closed: is_closed.clone(), target: target.clone(), streams: Arc::clone(&streams) };
        let mut random = fastrand::Rng::with_seed(super::setting("ARELAY_SEED", 1));
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !is_closed.load(Relaxed)) {
                let Ok(far) = TcpStream::connect(("127.0.0.1", target.load(Relaxed))) else { continue };
                let (near, far) = (Arc::new(near), Arc::new(far));
                streams.lock().unwrap().push(Arc::downgrade(&near));
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to, random) = (from.clone(), to.clone(), random.fork());
                    std::thread::spawn(move || pass(&from, &to, random));
                }
            }
        });
        relay
    }

    /// New connections go there, and the open ones stay.
    pub fn redirect(&self, target: u16) {
        self.target.store(target, Relaxed);
    }

    /// Ends the open connections.
    pub fn cut(&self) {
        for stream in self.streams.lock().unwrap().iter().filter_map(Weak::upgrade) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

fn pass(mut from: &TcpStream, mut to: &TcpStream, mut random: fastrand::Rng) {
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
