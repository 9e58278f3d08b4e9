//! A model of shared memory with its two doorbells.

use std::cell::Cell;
use std::rc::Rc;

pub(super) use loom::sync::atomic::{AtomicU64, fence};
use loom::sync::{Condvar, Mutex};

use crate::explore::A_WHILE;
use crate::time::Instant;
use crate::{Error, Result};

#[derive(Debug)]
pub struct Memory {
    pub words: Vec<AtomicU64>,
    /// For each side, whether it has been rung.
    rung: [(Mutex<bool>, Condvar); 2],
}

impl Memory {
    pub fn new(words: usize) -> Rc<Self> {
        let words = (0..words).map(|_| AtomicU64::new(0)).collect();
        Rc::new(Self { words, rung: Default::default() })
    }

    fn ring(&self, side: usize) {
        let (rung, wakeup) = &self.rung[side];
        *rung.lock().unwrap() = true;
        wakeup.notify_one();
    }
}

#[derive(Debug)]
pub struct Link {
    memory: Rc<Memory>,
    side: usize,
    pub is_bound: bool,
    /// Whether the process is killed just before it would ring.
    pub is_doomed: bool,
    /// Whether each wait finds a ring, and takes a tenth of [`A_WHILE`].
    pub is_always_rung: bool,
    clock: Cell<Instant>,
    /// How many rings it has made.
    pub rings: Cell<usize>,
}

impl Link {
    pub fn new(memory: &Rc<Memory>, side: usize) -> Self {
        Self {
            memory: memory.clone(),
            side,
            is_bound: false,
            is_doomed: false,
            is_always_rung: false,
            clock: Instant::BOOT.into(),
            rings: 0.into(),
        }
    }

    pub fn is_bound(&self) -> bool {
        self.is_bound
    }

    pub fn words(&self) -> &[AtomicU64] {
        &self.memory.words
    }

    pub fn ring(&self) {
        self.rings.set(self.rings.get() + 1);
        if !self.is_doomed {
            self.memory.ring(1 - self.side);
        }
    }

    /// A wait with a deadline times out at once, unless a ring has come.
    pub fn wait(&self, deadline: Instant) -> Result<()> {
        if self.is_always_rung {
            self.clock.set(self.now() + A_WHILE / 10);
            return Ok(());
        }
        let (rung, wakeup) = &self.memory.rung[self.side];
        let mut rung = rung.lock().unwrap();
        while !std::mem::take(&mut *rung) {
            if deadline != Instant::NEVER {
                return Err(Error::TimedOut);
            }
            rung = wakeup.wait(rung).unwrap();
        }
        Ok(())
    }

    pub fn now(&self) -> Instant {
        self.clock.get()
    }
}

/// The kernel rings for a side that closes.
impl Drop for Link {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.memory.ring(1 - self.side);
        }
    }
}
