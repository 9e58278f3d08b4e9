//! The parser against tables built here. `xtask/tests/madt_corpus.rs` has those of real machines.

use pawl_madt::{
    Cpu, Defect, Error, IoApic, LocalNmi, MAX_LENGTH, NmiSource, Oddity, Override, Polarity,
    Trigger, parse,
};

fn table(entries: &[Vec<u8>]) -> Vec<u8> {
    let body = entries.concat();
    let length = (44 + body.len() as u32).to_le_bytes();
    let (address, flags) = (0xfee0_0000u32.to_le_bytes(), 1u32.to_le_bytes());
    let mut table = [&b"APIC"[..], &length, &[0; 28], &address, &flags, &body].concat();
    table[9] = table.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte));
    table
}

fn entry(kind: u8, fields: &[&[u8]]) -> Vec<u8> {
    let body = fields.concat();
    [&[kind, 2 + body.len() as u8][..], &body].concat()
}

fn cpu(uid: u8, id: u8, flags: u32) -> Vec<u8> {
    entry(0, &[&[uid, id], &flags.to_le_bytes()])
}

fn x2apic(uid: u32, id: u32, flags: u32) -> Vec<u8> {
    entry(9, &[&[0, 0], &id.to_le_bytes(), &flags.to_le_bytes(), &uid.to_le_bytes()])
}

fn io_apic(id: u8, address: u32, base: u32) -> Vec<u8> {
    entry(1, &[&[id, 0], &address.to_le_bytes(), &base.to_le_bytes()])
}

fn source_override(irq: u8, gsi: u32, flags: u16) -> Vec<u8> {
    entry(2, &[&[0, irq], &gsi.to_le_bytes(), &flags.to_le_bytes()])
}

fn every_kind_of_entry() -> Vec<Vec<u8>> {
    vec![
        cpu(1, 32, 1),
        cpu(2, 32, 0),
        cpu(3, 33, 2),
        x2apic(70_000, 300, 1),
        cpu(4, 0, 1),
        io_apic(9, 0xfec0_1000, 24),
        io_apic(8, 0xfec0_0000, 0),
        source_override(0, 2, 0),
        source_override(9, 9, 0b1111),
        entry(3, &[&[0b0101, 0], &23u32.to_le_bytes()]),
        entry(4, &[&[0xff, 0b1101, 0, 1]]),
        entry(10, &[&[0, 0], &255u32.to_le_bytes(), &[0; 4]]),
        entry(5, &[&[0, 0], &0x1_fee0_0000u64.to_le_bytes()]),
    ]
}

#[test]
fn reads_every_kind_of_entry() {
    let topology = parse(&table(&every_kind_of_entry())).unwrap();
    assert_eq!(topology.local_apic_address, 0x1_fee0_0000);
    assert!(topology.has_8259);
    let cpus = [(32, 1), (300, 70_000), (0, 4)].map(|(apic_id, uid)| Cpu { apic_id, uid });
    assert_eq!(topology.cpus, cpus);
    assert_eq!(
        topology.io_apics,
        [
            IoApic { id: 9, address: 0xfec0_1000, gsi_base: 24 },
            IoApic { id: 8, address: 0xfec0_0000, gsi_base: 0 }
        ]
    );
    assert_eq!(
        topology.overrides,
        [
            Override { irq: 0, gsi: 2, polarity: Polarity::Bus, trigger: Trigger::Bus },
            Override { irq: 9, gsi: 9, polarity: Polarity::Low, trigger: Trigger::Level }
        ]
    );
    assert_eq!(
        topology.local_nmis,
        [
            LocalNmi { uid: None, lint: 1, polarity: Polarity::High, trigger: Trigger::Level },
            LocalNmi { uid: Some(255), lint: 0, polarity: Polarity::Bus, trigger: Trigger::Bus }
        ]
    );
    let source = NmiSource { gsi: 23, polarity: Polarity::High, trigger: Trigger::Edge };
    assert_eq!(topology.nmi_sources, [source]);
    assert_eq!(topology.warnings, []);
}

#[test]
fn an_oddity_is_a_warning_at_its_offset() {
    let sound = [cpu(0, 0, 1), io_apic(1, 0xfec0_0000, 0), source_override(0, 2, 0)];
    let offset = table(&sound).len();
    for (odd, oddity) in [
        (cpu(1, 0, 1), Oddity::DuplicateCpu(0)),
        (x2apic(1, 0, 1), Oddity::DuplicateCpu(0)),
        (cpu(1, 0xff, 1), Oddity::BroadcastId(0xff)),
        (io_apic(2, 0xfec0_1000, 0), Oddity::DuplicateIoApic(2)),
        (source_override(0, 2, 0), Oddity::DuplicateOverride(0)),
        (source_override(16, 16, 0), Oddity::NotIsa { bus: 0, irq: 16 }),
        (source_override(9, 9, 0b1000), Oddity::ReservedFlags(0b1000)),
        (entry(4, &[&[0, 0, 0, 0x41]]), Oddity::NoSuchLint(0x41)),
        ([entry(0x7f, &[]), entry(0x7f, &[&[1]])].concat(), Oddity::ForeignEntry(0x7f)),
        // Far shorter than the structure that the `acpi` crate would lay over it.
        (entry(0xb, &[]), Oddity::ForeignEntry(0xb)),
    ] {
        let topology = parse(&table(&[&sound[..], &[odd, cpu(5, 5, 1)]].concat())).unwrap();
        assert_eq!(topology.warnings, [pawl_madt::Warning { offset, oddity }]);
        assert_eq!(topology.cpus.iter().map(|cpu| cpu.apic_id).collect::<Vec<_>>(), [0, 5]);
        assert_eq!(topology.local_nmis, []);
    }
}

#[test]
fn an_empty_table_with_a_bad_checksum_is_read() {
    let mut bytes = table(&[]);
    bytes[9] ^= 1;
    let oddities: Vec<_> = parse(&bytes).unwrap().warnings.iter().map(|one| one.oddity).collect();
    assert_eq!(oddities, [Oddity::Checksum, Oddity::NoCpu, Oddity::NoIoApic]);
}

#[test]
fn a_bad_length_is_an_error_at_its_offset() {
    let after_a_cpu = |bad: &[u8]| table(&[cpu(0, 0, 1), bad.to_vec()]);
    let with_length = |length: u32| [&b"APIC"[..], &length.to_le_bytes(), &[0; 36]].concat();
    let too_long = MAX_LENGTH as u32 + 1;
    for (bytes, offset, defect) in [
        (b"FACP and so on".to_vec(), 0, Defect::Signature(*b"FACP")),
        (with_length(43), 4, Defect::TableLength(43)),
        (with_length(too_long), 4, Defect::TableLength(too_long)),
        (with_length(52), 44, Defect::Truncated(52)),
        (after_a_cpu(&[0x80, 0]), 52, Defect::ShortEntry { kind: 0x80, length: 0, needed: 2 }),
        (after_a_cpu(&[1, 4, 0, 0]), 52, Defect::ShortEntry { kind: 1, length: 4, needed: 12 }),
        (after_a_cpu(&[0, 8, 0, 0]), 52, Defect::Overrun(0)),
        (after_a_cpu(&[4]), 52, Defect::Overrun(4)),
    ] {
        let error = parse(&bytes).unwrap_err();
        assert_eq!(error, Error { offset, defect });
        assert!(error.to_string().starts_with(&format!("offset {offset} ")));
    }
}

#[test]
fn every_truncation_is_an_error_where_the_bytes_end() {
    let whole = table(&every_kind_of_entry());
    for length in 0..whole.len() {
        assert_eq!(parse(&whole[..length]).unwrap_err().offset, length);
    }
}

#[test]
fn the_longest_table_is_read() {
    let count = (MAX_LENGTH as u32 - 44) / 16;
    let entries: Vec<_> = (0..count).map(|id| x2apic(id, id, 1)).collect();
    assert_eq!(parse(&table(&entries)).unwrap().cpus.len(), count as usize);
}

/// A walk that shares no code with the parser: the enabled ids, or the offset of the first bad
/// entry.
fn model(table: &[u8]) -> Result<Vec<u32>, usize> {
    let (mut ids, mut at) = (Vec::new(), 44);
    while at < table.len() {
        let needed = *[8, 12, 10, 8, 6, 12, 2, 2, 2, 16, 12].get(table[at] as usize).unwrap_or(&2);
        let length = *table.get(at + 1).ok_or(at)? as usize;
        let id = match *table.get(at..at + length).filter(|_| length >= needed).ok_or(at)? {
            [0, _, _, id @ ..=0xfe, flags, ..] if flags & 1 == 1 => Some(id.into()),
            [9, _, _, _, a, b, c, d, flags, ..] if flags & 1 == 1 => {
                Some(u32::from_le_bytes([a, b, c, d])).filter(|&id| id != u32::MAX)
            }
            _ => None,
        };
        ids.extend(id.filter(|id| !ids.contains(id)));
        at += length;
    }
    Ok(ids)
}

#[test]
fn damaged_tables_are_read_as_a_model_reads_them() {
    let mut state = 0x5eed_u64;
    let mut below = |bound: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % bound
    };
    let pool = every_kind_of_entry();
    let mut accepted = 0;
    for round in 0..30_000 {
        let mut body: Vec<u8> =
            (0..=below(12)).flat_map(|_| pool[below(pool.len())].clone()).collect();
        for _ in 0..below(4) {
            let (at, bound) = (below(body.len()), [2, 17, 256][below(3)]);
            body[at] = below(bound) as u8;
        }
        body.truncate(body.len() - [0, 0, 0, below(6)][below(4)]);
        let bytes = table(&[body]);
        let outcome = parse(&bytes);
        let ids = outcome.as_ref().map(|read| read.cpus.iter().map(|cpu| cpu.apic_id).collect());
        assert_eq!(ids.map_err(|error| error.offset), model(&bytes), "round {round}");
        // A read beyond the table's end would see these bytes.
        assert_eq!(parse(&[&bytes[..], &[0xff; 256]].concat()), outcome, "round {round}");
        accepted += usize::from(outcome.is_ok());
    }
    assert!((5_000..25_000).contains(&accepted), "{accepted} accepted: the mix is lopsided");
}
