//! The interrupt-driven serial line, which the console's threads share.

use pawl::ipc::MESSAGE_BYTES;
use pawl::prelude::*;
use pawl::sync::{Condvar, Mutex};
use pawl::time::{Duration, Instant};
use pawl::{Result, log};

use crate::ring::Ring;
use crate::uart::{Events, Uart};

/// Input is taken a burst at a time, and the FIFO then fills during a rest, unless a reader asks for
/// more. That keeps up with 115,200 baud, and a paste cannot keep every lower thread waiting.
const BURST: usize = 8;
const REST: Duration = Duration::from_micros(500);

pub struct Port {
    state: Mutex<State>,
    has_input: Condvar,
    can_transmit: Condvar,
}

struct State {
    uart: Box<dyn Uart>,
    enabled: Events,
    input: Ring<'static>,
    paused: bool,
    rest_end: Option<Instant>,
}

impl State {
    /// While input is not wanted, it waits in the port, and QEMU holds back the rest.
    fn wants_input(&self) -> bool {
        !self.paused && !self.input.is_full() && self.rest_end.is_none()
    }

    /// Moves a burst of input from the port to the ring, and returns whether there was any.
    fn receive(&mut self) -> Result<bool> {
        let mut count = 0;
        while count < BURST
            && self.wants_input()
            && let Some(byte) = self.uart.receive()?
        {
            self.input.push(byte);
            count += 1;
        }
        if count > 0 && self.uart.has_fifos() {
            self.rest_end = Some(Instant::now() + REST);
        }
        Ok(count > 0)
    }

    fn update_receiver(&mut self) -> Result<()> {
        self.enable(Events { received: self.wants_input(), ..self.enabled })
    }

    fn await_transmitter(&mut self, can_transmit: bool) -> Result<()> {
        self.enable(Events { can_transmit, ..self.enabled })
    }

    fn enable(&mut self, events: Events) -> Result<()> {
        if core::mem::replace(&mut self.enabled, events) != events {
            self.uart.enable(events)?;
        }
        Ok(())
    }
}

impl Port {
    /// Starts to receive. The line's interrupt must be bound already, or its first edge is lost.
    pub fn new(uart: Box<dyn Uart>, input: Ring<'static>) -> Result<Self> {
        let mut state =
            State { uart, enabled: Events::default(), input, paused: false, rest_end: None };
        state.update_receiver()?;
        Ok(Self {
            state: Mutex::new(state),
            has_input: Condvar::new(),
            can_transmit: Condvar::new(),
        })
    }

    /// Serves the port until it lowers its interrupt line. If it has had to hold input back, it
    /// returns the time after which it is to be called again.
    pub fn handle_interrupt(&self) -> Result<Option<Duration>> {
        loop {
            // Each round takes the lock anew, so that a flood of input does not shut out its reader.
            let mut state = self.state.lock();
            state.rest_end.take_if(|end| *end <= Instant::now());
            if state.receive()? {
                self.has_input.notify_one();
            }
            state.update_receiver()?;
            // Asking also clears the transmitter's interrupt, so its state is read afterwards.
            let again = state.uart.is_interrupting()?;
            if state.uart.can_transmit()? {
                state.await_transmitter(false)?;
                self.can_transmit.notify_all();
            }
            if !again {
                return Ok(state.rest_end.map(|end| end - Instant::now()));
            }
        }
    }

    /// Returns once the port has taken all the bytes.
    pub fn transmit(&self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let mut state = self.state.lock();
            match state.uart.transmit(bytes)? {
                0 => {
                    state.await_transmitter(true)?;
                    drop(self.can_transmit.wait(state));
                }
                sent => bytes = &bytes[sent..],
            }
        }
        Ok(())
    }

    /// Waits for input, and offers up to a line of it. It is kept unless `deliver` succeeds.
    /// One thread calls it.
    pub fn read(&self, deliver: impl FnOnce(&Vec<u8>) -> bool) -> Result<()> {
        let mut state = self.state.lock();
        (state.paused, state.rest_end) = (false, None);
        state.update_receiver()?;
        state = self.has_input.wait_while(state, |state| state.input.is_empty());
        // Here and not in the interrupt, so that a flood of input cannot become one of warnings.
        if state.uart.take_overrun() {
            log::warn!("the serial port has lost input: it came faster than it was read");
        }
        // Whoever waits for the lock lends the console's priority, so the line is read without it.
        let received = state.input.clone();
        drop(state);
        let line = received.peek_line(MESSAGE_BYTES);
        let is_delivered = deliver(&line);
        state = self.state.lock();
        if is_delivered {
            state.input.consume(line.len());
        }
        state.update_receiver()
    }

    /// Takes no more input from the port until the next read.
    pub fn pause(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.paused = true;
        state.update_receiver()
    }
}
