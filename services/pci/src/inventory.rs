//! Keeps what the service has found in a region, so that a restarted service touches no device.
//!
//! The first word is the number of functions plus one. It is written last, so until then it says that
//! there is no inventory. Eight words for each function follow.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use bit_field::BitField;
use pawl::prelude::*;
use pawl::services::pci::Function;
use pawl::sys::abi::PciAddress;

use crate::bar::Bar;
use crate::scan::{Found, InterruptPath};

pub const REGION: &str = "pci-inventory";
const WORDS: usize = 8;

/// Returns whether the region had room.
pub fn store(region: &[AtomicU64], functions: &[Found]) -> bool {
    let fits = functions.len() * WORDS < region.len();
    if fits {
        region[1..]
            .iter()
            .zip(functions.iter().flat_map(encode))
            .for_each(|(word, value)| word.store(value, SeqCst));
        region[0].store(functions.len() as u64 + 1, SeqCst);
    }
    fits
}

pub fn load(region: &[AtomicU64]) -> Option<Vec<Found>> {
    let count = region[0].load(SeqCst).checked_sub(1)? as usize;
    let records = region[1..].as_chunks::<WORDS>().0.get(..count)?;
    Some(
        records
            .iter()
            .map(|words| decode(words.each_ref().map(|word| word.load(SeqCst))))
            .collect(),
    )
}

fn encode(found: &Found) -> [u64; WORDS] {
    let (Function { vendor, device, class, .. }, mut words) = (found.function, [0u64; WORDS]);
    words[0]
        .set_bits(0..16, found.address().0.into())
        .set_bits(16..32, vendor.into())
        .set_bits(32..48, device.into());
    words[1].set_bits(0..24, class.into()).set_bit(24, found.is_bridge);
    if let Some(InterruptPath { slot, rotation }) = found.path {
        words[1].set_bit(25, true).set_bits(32..40, slot.into()).set_bits(40..48, rotation.into());
    }
    if let Some(alias) = found.alias {
        words[1].set_bit(26, true).set_bits(48..64, alias.0.into());
    }
    for (word, bar) in words[2..].iter_mut().zip(found.bars) {
        // A size is a power of two, and an address a multiple of 4. So the address has room for a flag
        // below it, and no board's reaches the top byte.
        let (address, size) = match bar {
            Some(Bar::Memory { address, size }) if address >> 56 == 0 => (address, size),
            Some(Bar::Ports { first, count }) => (u64::from(first) | 1, count.into()),
            _ => continue,
        };
        *word = address | u64::from(size.trailing_zeros()) << 56;
    }
    words
}

fn decode([ids, place, bars @ ..]: [u64; WORDS]) -> Found {
    let function = Function {
        bus: ids.get_bits(8..16) as u8,
        slot: ids.get_bits(3..8) as u8,
        function: ids.get_bits(0..3) as u8,
        vendor: ids.get_bits(16..32) as u16,
        device: ids.get_bits(32..48) as u16,
        class: place.get_bits(0..24) as u32,
    };
    let path = InterruptPath {
        slot: place.get_bits(32..40) as u8,
        rotation: place.get_bits(40..42) as u8,
    };
    let bar = |word: u64| {
        let (address, size) = (word.get_bits(0..56) & !1, 1u64 << word.get_bits(56..62));
        (word != 0).then(|| match word.get_bit(0) {
            true => Bar::Ports { first: address as u16, count: size as u16 },
            false => Bar::Memory { address, size },
        })
    };
    Found {
        function,
        is_bridge: place.get_bit(24),
        path: place.get_bit(25).then_some(path),
        alias: place.get_bit(26).then(|| PciAddress(place.get_bits(48..64) as u16)),
        bars: bars.map(bar),
    }
}

#[test]
fn an_inventory_reads_back_as_it_was_written() {
    let function = Function {
        bus: 129,
        slot: 31,
        function: 7,
        vendor: 0x1af4,
        device: 0xfffe,
        class: 0x02_0001,
    };
    let bridge = Found { function, is_bridge: true, path: None, alias: None, bars: [None; _] };
    let mut device = Found {
        path: Some(InterruptPath { slot: 6, rotation: 3 }),
        alias: Some(PciAddress::new(0, 6, 0)),
        is_bridge: false,
        ..bridge
    };
    device.bars[0] = Some(Bar::Ports { first: 0xc040, count: 32 });
    device.bars[4] = Some(Bar::Memory { address: 0x80 << 32, size: 8 << 30 });
    let region = [const { AtomicU64::new(0) }; 1 + 2 * WORDS];
    assert!(!store(&region, &[device; 3]) && load(&region).is_none());
    assert!(store(&region, &[bridge, device]));
    assert_eq!(load(&region), Some(vec![bridge, device]));
}
