//! How much of its stack a thread has used. A stack starts out as zeros, so the lowest word that is
//! not zero marks the deepest call.

use core::ops::Range;

use crate::sched::Thread;
use crate::sync::IrqGuard;

/// How many bytes are read at a time, with interrupts off.
const STEP: usize = 256;

/// The addresses of the stack on which a process's thread began.
pub(super) fn range(thread: &Thread) -> Option<Range<usize>> {
    let entry = thread.user.entry?;
    thread.user.process().space.stack_below(entry.stack_top)
}

/// The most bytes of its stack that the thread has used, and the size of that stack.
pub(super) fn usage(thread: &Thread) -> Option<(u64, u64)> {
    let stack = range(thread)?;
    let (space, mut bytes) = (&thread.user.process().space, [0; STEP]);
    for address in stack.clone().step_by(STEP) {
        space.peek(address, &mut bytes, &IrqGuard::enter()).then_some(())?;
        let (words, _) = bytes.as_chunks();
        if let Some(index) = words.iter().position(|&word| usize::from_ne_bytes(word) != 0) {
            let deepest = address + index * size_of::<usize>();
            return Some(((stack.end - deepest) as u64, stack.len() as u64));
        }
    }
    Some((0, stack.len() as u64))
}
