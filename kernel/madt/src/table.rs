//! Checks every length in a table before the `acpi` crate, which trusts them, gets to see it.

use alloc::vec::Vec;
use core::pin::Pin;

use acpi::madt::{self, Madt, MadtEntry};

use crate::{Defect, Error, MAX_LENGTH, Oddity, Warning};

const HEADER: usize = size_of::<Madt>();
const LENGTH_AT: usize = 4;
const CHECKSUM_AT: usize = 9;
const ENTRY_HEADER: usize = size_of::<madt::EntryHeader>();

/// The size of the structure that the `acpi` crate lays over an entry, for the types that matter.
fn structure_size(kind: u8) -> Option<usize> {
    Some(match kind {
        0 => size_of::<madt::LocalApicEntry>(),
        1 => size_of::<madt::IoApicEntry>(),
        2 => size_of::<madt::InterruptSourceOverrideEntry>(),
        3 => size_of::<madt::NmiSourceEntry>(),
        4 => size_of::<madt::LocalApicNmiEntry>(),
        5 => size_of::<madt::LocalApicAddressOverrideEntry>(),
        9 => size_of::<madt::LocalX2ApicEntry>(),
        10 => size_of::<madt::X2ApicNmiEntry>(),
        _ => return None,
    })
}

/// A copy of a table without the entries of other types. Those have grown from one revision of ACPI
/// to the next, so a valid one may be shorter than the crate's structure for it.
pub(crate) struct Table {
    /// A header that gives this vector's length, then whole entries, each of a type that
    /// [`structure_size`] knows and at least that long.
    bytes: Vec<u8>,
    /// Where each of the entries was in the original.
    offsets: Vec<usize>,
    /// The length of the original.
    pub(crate) end: usize,
    pub(crate) warnings: Vec<Warning>,
}

impl Table {
    pub(crate) fn validate(bytes: &[u8]) -> Result<Self, Error> {
        let original = trim_to_length(bytes)?;
        let (mut bytes, mut offsets, mut warnings) =
            (original[..HEADER].to_vec(), Vec::new(), Vec::new());
        if original.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)) != 0 {
            warnings.push(Warning { offset: CHECKSUM_AT, oddity: Oddity::Checksum });
        }
        let mut offset = HEADER;
        while let rest @ &[kind, ..] = &original[offset..] {
            let entry = first_entry(kind, rest).map_err(|defect| Error { offset, defect })?;
            let oddity = Oddity::ForeignEntry(kind);
            if structure_size(kind).is_some() {
                bytes.extend_from_slice(entry);
                offsets.push(offset);
            } else if !warnings.iter().any(|warning| warning.oddity == oddity) {
                warnings.push(Warning { offset, oddity });
            }
            offset += entry.len();
        }
        let length = (bytes.len() as u32).to_le_bytes();
        bytes[LENGTH_AT..][..length.len()].copy_from_slice(&length);
        Ok(Self { bytes, offsets, end: original.len(), warnings })
    }

    pub(crate) fn header(&self) -> Pin<&Madt> {
        // SAFETY: `Madt` is packed and made of integers, and `bytes` is at least as long. It asks
        // to be pinned so that its entries stay behind it, which they do while `self` is borrowed.
        unsafe { Pin::new_unchecked(&*self.bytes.as_ptr().cast()) }
    }

    /// Each entry, with its offset in the original.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, MadtEntry<'_>)> {
        self.offsets.iter().copied().zip(self.header().entries())
    }
}

fn trim_to_length(bytes: &[u8]) -> Result<&[u8], Error> {
    let truncated = |needed| Error { offset: bytes.len(), defect: Defect::Truncated(needed) };
    let (&signature, rest) = bytes.split_first_chunk().ok_or(truncated(HEADER))?;
    if &signature != b"APIC" {
        return Err(Error { offset: 0, defect: Defect::Signature(signature) });
    }
    let length = u32::from_le_bytes(*rest.first_chunk().ok_or(truncated(HEADER))?);
    if !(HEADER..=MAX_LENGTH).contains(&(length as usize)) {
        return Err(Error { offset: LENGTH_AT, defect: Defect::TableLength(length) });
    }
    bytes.get(..length as usize).ok_or(truncated(length as usize))
}

fn first_entry(kind: u8, rest: &[u8]) -> Result<&[u8], Defect> {
    let length = usize::from(*rest.get(1).ok_or(Defect::Overrun(kind))?);
    let needed = structure_size(kind).unwrap_or(ENTRY_HEADER);
    if length < needed {
        return Err(Defect::ShortEntry { kind, length, needed });
    }
    rest.get(..length).ok_or(Defect::Overrun(kind))
}
