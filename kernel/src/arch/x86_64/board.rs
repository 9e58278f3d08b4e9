//! The PC around the CPUs: its console, legacy devices and power switch. Their addresses are in
//! [`pawl_abi::board`].

use core::ops::Range;

use pawl_abi::PciAddress;
use pawl_abi::board::Device;
use pawl_abi::syscall::PAGE_SIZE;
use pawl_firmware::{Addressing, PciWiring, PowerControl, Register};
use spin::Once;
use x86::io::{inb, inw, outb, outw};

use super::firmware::{self, Firmware};
use super::{iommu, lapic, pci};
use crate::arch::paging;
use crate::base::{Access, Location};

const UART: u16 = *Device::Console.ports().start();
const UART_INTERRUPTS: u16 = UART + 1;
const UART_FIFO_CONTROL: u16 = UART + 2;
const UART_LINE_CONTROL: u16 = UART + 3;
const UART_LINE_STATUS: u16 = UART + 5;
const UART_SCRATCH: u16 = UART + 7;

/// A write here is an interrupt message (SDM 12.11).
const MESSAGES: Range<u64> = 0xfee0_0000..0xfef0_0000;

struct Board {
    /// `None` on a board without PCI.
    pci: Option<PciWiring>,
    has_console: bool,
    has_rtc: bool,
    /// Whether QEMU's translator, TCG, runs the CPUs.
    is_emulated: bool,
    /// The address of the sleep control register, on a board that has it in memory space.
    sleep_control: Option<usize>,
    /// The same for the reset register.
    reset: Option<usize>,
    /// The end of the physical addresses, and the local APIC's.
    limit: u64,
    local_apic: u64,
}

static BOARD: Once<Board> = Once::new();

/// 115,200 baud, 8N1, with the FIFOs on.
pub(super) fn init_console() {
    let steps = [
        (UART_LINE_CONTROL, 0x80),
        (UART, 1),
        (UART + 1, 0),
        (UART_LINE_CONTROL, 3),
        (UART_INTERRUPTS, 0),
    ];
    // SAFETY: the ports are the console's.
    steps.into_iter().for_each(|(port, value)| unsafe { outb(port, value) });
    enable_fifos();
}

/// Without its FIFO, a real port loses input that is not read within 87 µs.
///
/// Switching it on discards a byte that has arrived. A virtual port holds back the rest of the input
/// meanwhile, and loses none. So if one has been typed at already, it stays as it is.
fn enable_fifos() {
    const HAS_RECEIVED: u8 = 1;
    /// With an interrupt at the first byte, which leaves the driver the most time.
    const FIFOS_ON: u8 = 1;
    let features = x86::cpuid::CpuId::new().get_feature_info();
    let is_virtual = runs_on_tcg() || features.is_some_and(|features| features.has_hypervisor());
    // SAFETY: the ports are the console's.
    unsafe {
        if !is_virtual || inb(UART_LINE_STATUS) & HAS_RECEIVED == 0 {
            outb(UART_FIFO_CONTROL, FIFOS_ON);
        }
    }
}

/// Gives the console a byte if it can take one now, and returns whether it could. It takes no lock.
#[inline]
pub fn try_write_console(byte: u8) -> bool {
    const CAN_SEND: u8 = 1 << 5;
    // SAFETY: the ports are the console's.
    unsafe { (inb(UART_LINE_STATUS) & CAN_SEND != 0).then(|| outb(UART, byte)).is_some() }
}

/// Whether an NMI asks for the table of threads. Whoever sends it says so with a `T` in the console's
/// scratch register, which a monitor can write and which has no other effect.
pub fn is_table_requested() -> bool {
    // SAFETY: the port is the console's, and reading it changes nothing.
    unsafe { inb(UART_SCRATCH) == b'T' }
}

pub(super) fn init(firmware: &Firmware) {
    if firmware.topology.has_8259 {
        // Initialized as well as masked, so that a stray interrupt cannot look like an exception.
        for (port, vectors, wiring) in [(0x20, 0x20, 4), (0xa0, 0x28, 2)] {
            let steps = [
                (port, 0x11),
                (port + 1, vectors),
                (port + 1, wiring),
                (port + 1, 1),
                (port + 1, 0xff),
            ];
            // SAFETY: the ports are the 8259's.
            steps.into_iter().for_each(|(port, value)| unsafe { outb(port, value) });
        }
    }
    let map = |register| match register {
        Register::Memory(address) => paging::map_physical(address, 1, Access::KERNEL_DEVICE)
            .ok()
            .map(|mapped| mapped as usize),
        Register::Port(_) => None,
    };
    let sleep_control = match firmware.fadt.power_control {
        Some(PowerControl::Reduced(register)) => map(register),
        _ => None,
    };
    let rtc = *Device::Rtc.ports().start();
    // SAFETY: these only select and read registers. A port without a device reads as all ones.
    let (rtc_status, uart_status) = unsafe {
        outb(rtc, 0x0d);
        (inb(rtc + 1), inb(UART_LINE_STATUS))
    };
    let board = BOARD.call_once(|| Board {
        pci: find_pci(),
        has_console: uart_status != u8::MAX,
        has_rtc: rtc_status != u8::MAX,
        is_emulated: runs_on_tcg(),
        sleep_control,
        reset: firmware.fadt.reset.and_then(|(register, _)| map(register)),
        limit: super::mmu::physical_limit(),
        local_apic: lapic::address(),
    });
    if board.pci == Some(PciWiring::Unknown) {
        log::warn!("this board's PCI interrupt wiring is unknown: a `pci` grant needs a `gsi`");
    }
    if matches!(addressing(), Addressing::Cluster | Addressing::Physical) {
        log::info!("the firmware forbids flat logical addressing: a fixed route has one CPU");
    }
}

/// Asks the host bridge, which is function 0 of slot 0 on bus 0.
fn find_pci() -> Option<PciWiring> {
    let [id, subsystem] = [0, 0x2c].map(|offset| pci::read(PciAddress(0), offset));
    (id != u32::MAX).then(|| PciWiring::of_host_bridge(id, subsystem))
}

/// A hypervisor gives its name in this leaf, and any other CPU repeats a leaf of its own.
/// `HypervisorInfo::identify` would say the same, at the cost of code for every other hypervisor.
fn runs_on_tcg() -> bool {
    let leaf = x86::cpuid::native_cpuid::cpuid_count(0x4000_0000, 0);
    [leaf.ebx, leaf.ecx, leaf.edx].map(u32::to_le_bytes) == [*b"TCGT", *b"CGTC", *b"GTCG"]
}

pub(super) fn is_emulated() -> bool {
    BOARD.get().is_some_and(|board| board.is_emulated)
}

pub(super) fn pci_wiring() -> Option<PciWiring> {
    BOARD.get()?.pci
}

/// How interrupts may name their CPUs.
///
/// QEMU's FADT asks for the cluster model whenever there are more than eight CPUs, but its APICs
/// serve the first eight in the flat model all the same.
pub(super) fn addressing() -> Addressing {
    let in_xapic_mode = match BOARD.get() {
        Some(Board { is_emulated: true, .. }) => Addressing::FlatToFirstGap,
        Some(Board { pci: Some(PciWiring::QemuQ35 | PciWiring::QemuPc), .. }) => Addressing::Flat,
        _ => firmware::get().fadt.addressing,
    };
    match in_xapic_mode {
        Addressing::Flat | Addressing::FlatToFirstGap if lapic::is_x2apic() => Addressing::X2apic,
        addressing => addressing,
    }
}

/// The register of the real-time clock that holds the century, if one does.
pub fn century_register() -> Option<u8> {
    firmware::get().fadt.century
}

/// Where the device is, if the board has it.
pub fn find(device: Device) -> Option<Location> {
    let is_present = match device {
        Device::Console => BOARD.get()?.has_console,
        Device::Rtc => BOARD.get()?.has_rtc,
        Device::Pci => BOARD.get()?.pci.is_some(),
        _ => false,
    };
    let wiring = device.isa_irq().and_then(super::ioapic::isa_line);
    is_present.then_some(Location { memory: None, wiring })
}

/// Whether any of these physical addresses is one that no driver may have, RAM apart: an interrupt
/// controller's, an IOMMU's, or one that does not exist.
pub fn is_kernel_device(range: &Range<u64>) -> bool {
    let Some(board) = BOARD.get() else { return true };
    let io_apics =
        firmware::get().topology.io_apics.iter().map(|io_apic| u64::from(io_apic.address));
    let shares_page = |address: u64| range.contains(&(address & !(PAGE_SIZE as u64 - 1)));
    let can_interrupt = range.start < MESSAGES.end && MESSAGES.start < range.end;
    range.end > board.limit
        || can_interrupt
        || iommu::has_registers_in(range)
        || io_apics.chain([board.local_apic]).any(shares_page)
}

/// Resets the board. Each way is given a tenth of a second before the next is tried.
pub fn reboot() -> bool {
    const CHIPSET_RESET: (Register, u8) = (Register::Port(0xcf9), 0x06);
    const KEYBOARD_RESET: (Register, u8) = (Register::Port(0x64), 0xfe);
    let board = BOARD.get();
    let by_firmware = board.and_then(|_| firmware::get().fadt.reset);
    for (register, value) in by_firmware.into_iter().chain([CHIPSET_RESET, KEYBOARD_RESET]) {
        // SAFETY: the machine has stopped, and these registers do nothing but reset it.
        unsafe {
            match (register, board.and_then(|board| board.reset)) {
                (Register::Port(port), _) => outb(port, value),
                (Register::Memory(_), Some(mapped)) => (mapped as *mut u8).write_volatile(value),
                (Register::Memory(_), None) => {}
            }
        }
        let end = super::clock::ticks() + super::clock::ticks_per_second() / 10;
        while super::clock::ticks() < end {
            core::hint::spin_loop();
        }
    }
    // SAFETY: with an empty table of handlers, an exception becomes a triple fault, which resets any PC.
    unsafe { core::arch::asm!("lidt [{}]", "ud2", in(reg) &[0u16; 5], options(noreturn, nostack)) }
}

/// Asks the board to switch off (ACPI 16.1.7), and returns whether it knows how.
pub fn power_off() -> bool {
    let Some(board) = BOARD.get() else { return false };
    let Firmware { fadt, soft_off: Some(types), .. } = firmware::get() else { return false };
    let reduced = (types[0] & 7) << 2 | 1 << 5;
    // SAFETY: the firmware names these registers for this purpose.
    unsafe {
        match (fadt.power_control, board.sleep_control) {
            (_, Some(register)) => (register as *mut u8).write_volatile(reduced),
            (Some(PowerControl::Reduced(Register::Port(port))), _) => outb(port, reduced),
            (Some(PowerControl::Pm1 { a, b, hand_over }), _) => {
                // Legacy firmware may have to hand the registers over first (ACPI 4.8.2.5).
                let is_in_acpi_mode = || inw(a) & 1 != 0;
                if let Some((port, command)) = hand_over.filter(|_| !is_in_acpi_mode()) {
                    outb(port, command);
                    (0..1_000_000).any(|_| is_in_acpi_mode());
                }
                for (port, sleep_type) in [Some(a), b].into_iter().flatten().zip(types) {
                    outw(port, inw(port) & !(7 << 10) | u16::from(sleep_type & 7) << 10 | 1 << 13);
                }
            }
            _ => return false,
        }
    }
    true
}
