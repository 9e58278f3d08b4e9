//! Finds crates that enter the kernel by themselves because they take it for Linux. Such a call links
//! without complaint, and Pawl would read its number as one of its own.

use std::collections::BTreeSet;

use anyhow::Result;
use elf::abi::{PF_X, PT_LOAD};

use super::{Frame, Symbols, parse, segments};

const SYSCALL: [u8; 2] = [0x0f, 0x05];
/// Where Cargo keeps the source of other people's crates.
const THIRD_PARTY: [&str; 2] = ["/registry/src/", "/git/checkouts/"];

/// Names each function of a third-party crate that has the `syscall` instruction.
pub fn find(file: &[u8]) -> Result<BTreeSet<String>> {
    let (elf, symbols, mut found) = (parse(file)?, Symbols::new(file)?, BTreeSet::new());
    for segment in segments(file)?.filter(|it| it.p_type == PT_LOAD && it.p_flags & PF_X != 0) {
        let places = (segment.p_vaddr..).zip(elf.segment_data(&segment)?.windows(SYSCALL.len()));
        for (address, _) in places.filter(|(_, bytes)| *bytes == SYSCALL) {
            let innermost = symbols.frames(address).into_iter().next();
            found.extend(innermost.filter(is_foreign_call).map(|frame| frame.function));
        }
    }
    Ok(found)
}

/// The two bytes also occur inside other instructions, so the function's name must agree.
fn is_foreign_call(Frame { function, source }: &Frame) -> bool {
    let path = source.as_ref().map(|(file, _)| file.to_string_lossy()).unwrap_or_default();
    function.contains("syscall")
        && !function.starts_with("pawl::")
        && THIRD_PARTY.iter().any(|folder| path.contains(folder))
}
