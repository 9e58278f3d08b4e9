//! The trees are those that QEMU 7.2 writes with `-machine dumpdtb=FILE -m 256`, without their padding.

use pawl_abi::board::Model;
use pawl_devicetree::{Board, Conduit, Controller, Error, Tree, console, initrd, ram, reserved};

const RISCV_VIRT: &[u8] = include_bytes!("trees/riscv-virt.dtb");
const SIFIVE_U: &[u8] = include_bytes!("trees/sifive-u.dtb");
const ARM_VIRT: &[u8] = include_bytes!("trees/arm-virt.dtb");
const VERSAL: &[u8] = include_bytes!("trees/versal.dtb");

fn read(bytes: &[u8]) -> Result<Board, Error> {
    Board::read(Tree::new(bytes)?)
}

/// The model, address and line of the console.
fn console_of(board: &Board) -> (Model, u64, u32) {
    let device = board.console.as_ref().unwrap();
    (device.model, device.registers.start, device.line.unwrap().gsi.0)
}

#[test]
fn riscv_virt_has_a_plic_and_a_pci_bridge() {
    let board = read(RISCV_VIRT).unwrap();
    assert!(
        matches!(&board.controller, Controller::Plic { registers, .. } if registers.start == 0xc00_0000)
    );
    assert!(board.cpus.list.iter().map(|cpu| cpu.context).eq([1, 3, 5, 7].map(Some)));
    assert_eq!(
        (board.cpus.hertz, board.cpus.has_sstc, board.cpus.has_float),
        (Some(10_000_000), true, true)
    );
    assert_eq!(console_of(&board), (Model::Ns16550, 0x1000_0000, 10));
    let pci = board.pci.unwrap();
    assert_eq!((pci.configuration.start, pci.window), (0x3000_0000, 0x4000_0000..0x8000_0000));
    assert_eq!(pci.lines[5].map(|line| line.unwrap().gsi.0), [33, 34, 35, 32]);
    for address in [0x8000_0000, 0xc00_0000, 0x200_0000] {
        assert!(board.protected.iter().any(|range| range.contains(&address)), "{address:#x}");
    }
}

#[test]
fn a_hart_without_an_mmu_is_left_out() {
    let board = read(SIFIVE_U).unwrap();
    assert!(board.cpus.list.iter().map(|cpu| cpu.id).eq(1..=4));
    assert_eq!(console_of(&board), (Model::SifiveUart, 0x1001_0000, 4));
    assert!(!board.cpus.has_sstc && board.pci.is_none() && board.rtc.is_none());
}

#[test]
fn the_arm_boards_differ_in_their_gic_and_firmware() {
    let (virt, versal) = (read(ARM_VIRT).unwrap(), read(VERSAL).unwrap());
    assert!(matches!(virt.controller, Controller::GicV2 { .. }));
    assert!(matches!(versal.controller, Controller::GicV3 { .. }));
    assert_eq!([virt.cpus.psci, versal.cpus.psci], [Conduit::Hvc, Conduit::Smc].map(Some));
    assert_eq!([&virt, &versal].map(|board| board.cpus.timer.unwrap().gsi.0), [27; 2]);
    assert_eq!(console_of(&virt), (Model::Pl011, 0x900_0000, 33));
    assert_eq!(console_of(&versal), (Model::Pl011, 0xff00_0000, 50));
}

#[test]
fn each_kind_of_damage_is_named() {
    let with = |offset: usize, word: u32| {
        let mut bytes = RISCV_VIRT.to_vec();
        bytes[offset..offset + 4].copy_from_slice(&word.to_be_bytes());
        read(&bytes).unwrap_err().to_string()
    };
    assert_eq!(with(0, 0), "the loader gives no device tree");
    assert_eq!(with(4, 1 << 20), "the device tree is damaged: it is cut short");
    assert_eq!(with(8, u32::MAX), "the device tree is damaged: one of its blocks lies outside it");
    assert_eq!(with(20, 16), "the device tree has version 16, not 17");
    assert_eq!(with(56, 2), "the device tree is damaged: its nodes do not nest");
}

#[test]
fn no_changed_word_makes_the_reader_panic() {
    let (mut state, mut refused, mut accepted) = (1u64, 0, 0);
    let mut random = |below: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % below
    };
    for tree in [RISCV_VIRT, SIFIVE_U, ARM_VIRT, VERSAL].repeat(100) {
        let mut bytes = tree.to_vec();
        for _ in 0..1 + random(4) {
            let word: u32 = [0, 1, 2, 3, 9, 1 << 31, u32::MAX][random(7)];
            bytes.as_chunks_mut().0[random(tree.len() / 4)] = word.to_be_bytes();
        }
        if let Ok(tree) = Tree::new(&bytes) {
            _ = (console(tree), initrd(tree), ram(tree).chain(reserved(tree)).count());
        }
        *if read(&bytes).is_ok() { &mut accepted } else { &mut refused } += 1;
    }
    assert!(accepted > 40 && refused > 40, "{accepted} accepted and {refused} refused");
}
