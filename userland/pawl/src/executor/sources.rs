//! Interrupts and channels to await. The kernel signals them straight to the executor's thread.

use super::events::Event;
use crate::Result;
use crate::device::Interrupt;
use crate::ipc::{Receiver, Sender, Wire};

/// An interrupt line that a task can await.
///
/// This and the module's other types belong to the executor on whose thread they are made, which has
/// room for 63 of them. Their `new` fails with `TableFull` beyond that, and panics on a thread without
/// an executor. Their futures can be dropped, as by a timeout, without losing anything.
#[derive(Debug)]
pub struct AsyncInterrupt {
    line: Interrupt,
    event: Event,
}

impl AsyncInterrupt {
    /// Binds and unmasks the line.
    #[track_caller]
    pub fn new(line: Interrupt) -> Result<Self> {
        let event = Event::new()?;
        line.bind(event.notification(), event.bit())?;
        Ok(Self { line, event })
    }

    /// Waits until there has been an interrupt since the last wait.
    pub async fn wait(&mut self) {
        self.event.wait().await;
    }

    /// As [`Interrupt::acknowledge`].
    pub fn acknowledge(&self) -> Result<()> {
        self.line.acknowledge()
    }
}

/// The sending end of a channel, for a task. [`AsyncInterrupt`] has the rules.
#[derive(Debug)]
pub struct AsyncSender<T> {
    sender: Sender<T>,
    event: Event,
}

impl<T: Wire> AsyncSender<T> {
    /// Binds the end to this thread's executor.
    #[track_caller]
    pub fn new(mut sender: Sender<T>) -> Result<Self> {
        let event = Event::new()?;
        sender.bind(event.notification(), event.bit())?;
        Ok(Self { sender, event })
    }

    /// As [`Sender::send`].
    pub async fn send(&mut self, message: &T) -> Result<()> {
        while !self.sender.try_send(message)? {
            self.event.wait().await;
        }
        Ok(())
    }
}

/// The receiving end of a channel, for a task. [`AsyncInterrupt`] has the rules.
#[derive(Debug)]
pub struct AsyncReceiver<T> {
    receiver: Receiver<T>,
    event: Event,
}

impl<T: Wire> AsyncReceiver<T> {
    /// Binds the end to this thread's executor.
    #[track_caller]
    pub fn new(mut receiver: Receiver<T>) -> Result<Self> {
        let event = Event::new()?;
        receiver.bind(event.notification(), event.bit())?;
        Ok(Self { receiver, event })
    }

    /// As [`Receiver::receive`].
    pub async fn receive(&mut self) -> Result<T> {
        loop {
            match self.receiver.try_receive()? {
                Some(message) => return Ok(message),
                None => self.event.wait().await,
            }
        }
    }
}
