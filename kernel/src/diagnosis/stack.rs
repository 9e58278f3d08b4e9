//! How much of its stack a thread has used. A stack starts out as zeros, so the lowest word that is
//! not zero marks the deepest call.

use core::ops::Range;

use crate::sched::Thread;
use crate::sync::IrqGuard;

/// The words that are read with interrupts off.
const STEP: usize = 16;

/// The addresses of the stack on which a process's thread began.
pub(super) fn range(thread: &Thread) -> Option<Range<usize>> {
    let entry = thread.user.entry?;
    thread.user.process().space.stack_below(entry.stack_top)
}

/// The bytes that it has used at most, and those that it has.
pub(super) fn usage(thread: &Thread) -> Option<(u64, u64)> {
    let stack = range(thread)?;
    let (space, bytes) = (&thread.user.process().space, STEP * size_of::<usize>());
    for address in stack.clone().step_by(bytes) {
        // SAFETY: they are integers.
        let words: [usize; STEP] = unsafe { space.peek(address, &IrqGuard::enter()) }?;
        if let Some(index) = words.iter().position(|&word| word != 0) {
            return Some((
                (stack.end - address - index * size_of::<usize>()) as u64,
                stack.len() as u64,
            ));
        }
    }
    Some((0, stack.len() as u64))
}
