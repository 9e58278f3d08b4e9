//! The image format: what a release has stored stays readable, and no damage makes the reader panic.

use pawl_abi::board::Device;
use pawl_abi::image::{
    Grant, Image, ImageError, Line, Manifest, Polarity, Process, Region, Restart, Route, Trigger,
};
use pawl_abi::{CpuSet, Delivery, Gsi, Priority, Privileges};

/// [`sample`], in version 1 of the format. Never write this file again: add one for the next version.
const VERSION_1: &[u8] = include_bytes!("version-1.img");

/// A system with every kind of grant.
fn sample() -> Image<'static> {
    let route = Route { delivery: Delivery::Lowest, cpus: CpuSet::from_bits(0b1101) };
    let (trigger, polarity) = (Some(Trigger::Level), Some(Polarity::Low));
    let grants = vec![
        Grant::Serve("motor"),
        Grant::Call("motor"),
        Grant::Device(Device::Rtc),
        Grant::Interrupt {
            name: "a",
            line: Line::Gsi(Gsi(21)),
            trigger,
            polarity,
            shared: true,
            route,
        },
        Grant::Interrupt {
            name: "b",
            line: Line::Isa(5),
            trigger: None,
            polarity: None,
            shared: false,
            route: Route::DEFAULT,
        },
        Grant::Ports { name: "c", first: 0x2000, last: 0x2017 },
        Grant::Mmio { name: "d", address: 0xfeb0_0000, size: 0x3000 },
        Grant::Region { name: "samples", writable: true },
        Grant::Pci { name: "e", vendor: 0x1234, device: 0x11e8, instance: 1, route },
    ];
    let process = Process {
        name: "driver",
        program: 1,
        arguments: "gain=½",
        priority: Priority::new(120),
        ceiling: Priority::new(130),
        cpus: CpuSet::from_bits(0b110),
        period: 1_000_000,
        budget: 250_000,
        memory: 1 << 20,
        stack: 1 << 16,
        restart: Restart::OnFailure,
        autostart: true,
        privileges: Privileges::INSPECT | Privileges::POWER,
        grants,
    };
    let manifest = Manifest {
        regions: vec![Region { name: "samples", size: 5000 }],
        processes: vec![process],
    };
    Image { manifest, programs: vec![b"first", b"second"] }
}

#[test]
fn version_1_opens_whole() {
    assert_eq!(Image::decode(VERSION_1), Ok(sample()));
    assert_eq!(
        Image::encoded_manifest(VERSION_1).map(Manifest::decode),
        Some(Ok(sample().manifest))
    );
}

#[test]
fn what_is_written_reads_back_also_with_a_loaders_padding() {
    let padded = [sample().encode().unwrap(), vec![0; 100]].concat();
    assert_eq!(Image::decode(&padded), Ok(sample()));
}

/// A watchdog is one more kind of grant, so a system without one is stored as it always was.
#[test]
fn a_watchdog_reads_back_and_changes_no_other_image() {
    assert_eq!(sample().encode().unwrap(), VERSION_1);
    let mut image = sample();
    let driver = image.manifest.processes[0].clone();
    assert_eq!(driver.watchdog(), None);
    let privileges = Privileges::SUPERVISE;
    image.manifest.processes.push(Process { name: "boss", privileges, grants: vec![], ..driver });
    image.manifest.processes[0].grants.push(Grant::Watchdog { period: 5_000_000 });
    let bytes = image.encode().unwrap();
    assert_eq!(Image::decode(&bytes).unwrap().manifest.processes[0].watchdog(), Some(5_000_000));
}

#[test]
fn every_truncation_and_every_flipped_bit_is_refused() {
    for length in 0..VERSION_1.len() {
        let error = Image::decode(&VERSION_1[..length]).unwrap_err();
        assert!(matches!(error, ImageError::NotAnImage | ImageError::Truncated { .. }), "{error}");
    }
    for bit in 0..VERSION_1.len() * 8 {
        let mut damaged = VERSION_1.to_vec();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(Image::decode(&damaged).is_err(), "bit {bit}");
    }
}

/// As if the checksum had been made to fit.
#[test]
fn a_damaged_manifest_is_refused_or_understood() {
    let (whole, mut state) = (Image::encoded_manifest(VERSION_1).unwrap(), 1u64);
    let mut below = |bound: usize| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1);
        (state >> 33) as usize % bound
    };
    let mut understood = 0;
    for _ in 0..20_000 {
        let mut damaged = whole.to_vec();
        for _ in 0..=below(3) {
            damaged[below(whole.len())] = [0, 1, 0xff, below(256) as u8][below(4)];
        }
        if let Some(manifest) = Manifest::decode(&damaged).ok().filter(|it| it.validate().is_ok()) {
            assert_eq!(Manifest::decode(&manifest.encode()).as_ref(), Ok(&manifest));
            understood += 1;
        }
    }
    assert!((100..19_000).contains(&understood), "{understood}");
}
