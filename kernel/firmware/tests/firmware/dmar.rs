//! The list of IOMMUs.

use crate::board::{madt, read, table_of};

fn unit(segment: u16, address: u64) -> Vec<u8> {
    [&[0, 0, 16, 0, 1, 0][..], &segment.to_le_bytes(), &address.to_le_bytes()].concat()
}

fn addresses(structures: &[u8]) -> Vec<u64> {
    let dmar = table_of(b"DMAR", &[&[0; 12], structures].concat());
    read(&[madt(0), dmar]).unwrap().remapping_units.iter().map(|unit| unit.address).collect()
}

#[test]
fn only_the_units_of_segment_0_are_listed() {
    let reserved_memory = [&[1, 0, 24, 0][..], &[7; 20]].concat();
    let all = [unit(0, 0xfed9_0000), reserved_memory, unit(1, 0x1000), unit(0, 0xfed9_1000)];
    assert_eq!(addresses(&all.concat()), [0xfed9_0000, 0xfed9_1000]);
}

#[test]
fn a_wrong_length_ends_the_list() {
    for length in [0, 3, 200] {
        let damaged = [unit(0, 0x1000), vec![0, 0, length, 0], unit(0, 0x2000)];
        assert_eq!(addresses(&damaged.concat()), [0x1000]);
    }
    let whole = unit(0, 0x1000);
    assert!((0..whole.len()).all(|length| addresses(&whole[..length]).is_empty()));
}
