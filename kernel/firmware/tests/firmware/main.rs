//! Boards that QEMU does not offer, as tables and registers that the tests construct.

mod board;
mod dmar;
mod fadt;
mod interrupts;
mod tables;
