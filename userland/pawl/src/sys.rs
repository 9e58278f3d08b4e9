//! Raw system calls, for what the rest of the crate does not offer.

use alloc::vec::Vec;

pub use pawl_abi as abi;
use pawl_abi::Plain;
use pawl_abi::syscall::{Call, Topic};

use crate::{Error, Result, arch, missing};

/// Makes the system call with this number, and returns its slots.
///
/// # Safety
/// `N` must cover the call's arguments and results. The call must leave the program valid: memory
/// that the kernel writes or unmaps is not otherwise in use, and no handle closes under its owner.
#[inline(always)]
pub unsafe fn syscall<const N: usize>(number: u64, mut slots: [u64; N]) -> Result<[u64; N]> {
    // SAFETY: the caller's promise.
    match unsafe { arch::syscall(number, &mut slots) } {
        0 => Ok(slots),
        status => Err(error(status)),
    }
}

#[cold]
#[inline(never)]
pub(crate) fn error(status: u64) -> Error {
    Error::from_raw(status).unwrap_or(Error::UnknownCall)
}

/// Makes a system call that neither writes nor unmaps memory of ours, nor runs code in it.
#[inline(always)]
pub(crate) fn call<const N: usize>(call: Call, slots: [u64; N]) -> Result<[u64; N]> {
    // SAFETY: the crate passes only such calls, each with all its slots.
    let outcome = unsafe { syscall(call as u64, slots) };
    if missing::is_privileged(call) && matches!(outcome, Err(Error::Denied)) {
        missing::privilege(call, slots.first().copied().unwrap_or(0));
    }
    outcome
}

/// The address of a value, as the kernel takes it.
#[inline(always)]
pub(crate) fn address<T: ?Sized>(value: *const T) -> u64 {
    value.expose_provenance() as u64
}

/// Fills `buffer` with an answer. Returns the answer's whole length, and the next cursor.
pub(crate) fn inspect(topic: Topic, cursor: u64, buffer: &mut [u8]) -> Result<(usize, u64)> {
    let slots = [topic as u64, cursor, address(buffer.as_mut_ptr()), buffer.len() as u64];
    // SAFETY: the kernel writes only within the buffer.
    let outcome = unsafe { syscall(Call::Inspect as u64, slots) };
    if outcome == Err(Error::Denied) {
        missing::privilege(Call::Inspect, topic as u64);
    }
    let [length, next, ..] = outcome?;
    Ok((length as usize, next))
}

/// An answer that is a record, and the next cursor.
pub(crate) fn inspect_record<T: Plain>(topic: Topic, cursor: u64) -> Result<(T, u64)> {
    let mut record = T::zeroed();
    let (_, next) = inspect(topic, cursor, record.as_bytes_mut())?;
    Ok((record, next))
}

/// An answer that never changes, whatever its length.
pub(crate) fn inspect_bytes(topic: Topic) -> Result<Vec<u8>> {
    let (length, _) = inspect(topic, 0, &mut [0])?;
    let mut bytes = alloc::vec![0; length];
    if length > 0 {
        inspect(topic, 0, &mut bytes)?;
    }
    Ok(bytes)
}
