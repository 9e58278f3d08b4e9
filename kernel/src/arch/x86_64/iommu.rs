//! Intel's IOMMU, which checks each access of a device to memory. "VT-d" is version 4.1 of the
//! Virtualization Technology for Directed I/O specification.
//!
//! All units share one root table, so the kernel need not know which unit a function is behind. A
//! function without a context entry reaches nothing. One with an entry reaches the pages of its
//! [`Domain`], each at its physical address.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use pawl_abi::syscall::PAGE_SIZE;
use pawl_abi::{Error, PciAddress};
use pawl_firmware::RemappingUnit;
use pawl_sync::atomic::AtomicU64;
use spin::Once;

use super::msi::{self, Sender};
use crate::arch::paging;
use crate::base::{Access, DmaFault, PhysAddr, Wiring, ram};
use crate::sync::Mutex;

// Registers (VT-d 11.4).
const CAPABILITIES: usize = 0x08;
const EXTENDED_CAPABILITIES: usize = 0x10;
const COMMAND: usize = 0x18;
const STATUS: usize = 0x1c;
const ROOT_TABLE: usize = 0x20;
const CONTEXT_COMMAND: usize = 0x28;
const FAULT_STATUS: usize = 0x34;
const FAULT_CONTROL: usize = 0x38;
const PROTECTED_MEMORY: usize = 0x64;
/// The registers with movable offsets end before this.
const REGISTERS_SIZE: usize = 5 * PAGE_SIZE;

// Bits of `COMMAND` and `STATUS`.
const TRANSLATE: u32 = 1 << 31;
const TAKE_ROOT_TABLE: u32 = 1 << 30;
const FLUSH_WRITE_BUFFER: u32 = 1 << 27;
/// Translation, queued invalidation and interrupt remapping.
const FEATURES: u32 = TRANSLATE | 3 << 25;

const PRESENT: u64 = 1;
const READ_WRITE: u64 = 0b11;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;
/// How often a register is read before its unit is given up on.
const PATIENCE: u32 = 1 << 20;

struct Unit {
    registers: usize,
    physical: u64,
}

struct Iommu {
    units: Vec<Unit>,
    /// Held while a context entry changes, and until the units have forgotten the old one.
    root: Mutex<PhysAddr>,
    /// The depth of a domain's page tables.
    levels: u32,
    /// How many domains have been made, and how many all units can tell apart.
    domains: (AtomicU64, u64),
}

static IOMMU: Once<Iommu> = Once::new();

impl Unit {
    fn read<T>(&self, offset: usize) -> T {
        // SAFETY: the registers are mapped, and none minds being read.
        unsafe { ((self.registers + offset) as *const T).read_volatile() }
    }

    fn write<T>(&self, offset: usize, value: T) {
        // SAFETY: the registers are mapped, and the only table that a unit is given is the root.
        unsafe { ((self.registers + offset) as *mut T).write_volatile(value) }
    }

    fn capability(&self, bits: Range<u32>) -> u64 {
        self.read::<u64>(CAPABILITIES) >> bits.start & ((1 << bits.len()) - 1)
    }

    fn probe(unit: &RemappingUnit) -> Option<Self> {
        let range = unit.address..unit.address.checked_add(REGISTERS_SIZE as u64)?;
        let is_sane = unit.address.is_multiple_of(PAGE_SIZE as u64) && !ram::overlaps(&range);
        let address = is_sane.then_some(unit.address)?;
        let registers =
            paging::map_physical(address, REGISTERS_SIZE, Access::KERNEL_DEVICE).ok()?;
        let unit = Self { registers: registers as usize, physical: address };
        // Where nothing answers, the bus gives all zeros or all ones.
        Some(unit).filter(|unit| ![0, u64::MAX].contains(&unit.read(CAPABILITIES)))
    }

    /// Gives a command, and waits until `bits` of the status are `expected`.
    fn command(&self, command: u32, bits: u32, expected: u32) -> bool {
        self.write(COMMAND, command);
        (0..PATIENCE).any(|_| self.read::<u32>(STATUS) & bits == expected)
    }

    /// Forgets all cached entries, and waits for the accesses that were using them (VT-d 6.5.1).
    fn invalidate(&self) -> bool {
        const BUSY: u64 = 1 << 63;
        const ALL_CONTEXTS: u64 = 1 << 61;
        const ALL_PAGES_AND_DRAIN: u64 = 1 << 60 | 3 << 48;
        let state = self.read::<u32>(STATUS) & TRANSLATE;
        let is_buffered = self.capability(4..5) != 0;
        let tlb = (self.read::<u64>(EXTENDED_CAPABILITIES) >> 8 & 0x3ff) as usize * 16 + 8;
        let request = |register, what| {
            self.write(register, BUSY | what);
            (0..PATIENCE).any(|_| self.read::<u64>(register) & BUSY == 0)
        };
        (!is_buffered || self.command(state | FLUSH_WRITE_BUFFER, FLUSH_WRITE_BUFFER, 0))
            && request(CONTEXT_COMMAND, ALL_CONTEXTS)
            && request(tlb, ALL_PAGES_AND_DRAIN)
    }

    /// Switches off what the firmware has used, and then translates with `root`.
    fn enable(&self, root: PhysAddr) -> bool {
        let is_off = self.command(0, FEATURES, 0);
        self.write(ROOT_TABLE, root.get());
        let is_on = is_off
            && self.command(TAKE_ROOT_TABLE, TAKE_ROOT_TABLE, TAKE_ROOT_TABLE)
            && self.invalidate()
            && self.command(TRANSLATE, TRANSLATE, TRANSLATE);
        self.write(PROTECTED_MEMORY, 0u32);
        is_on
    }

    /// Empties the fault records (VT-d 7.2.1). The unit interrupts again only after that.
    fn take_faults(&self, report: &mut dyn FnMut(DmaFault)) {
        const IS_FAULT: u32 = 1 << 31;
        const IS_READ: u32 = 1 << 30;
        const OVERFLOWED: u32 = 1;
        let first = self.capability(24..34) as usize * 16;
        for record in (first..).step_by(16).take(self.capability(40..48) as usize + 1) {
            let flags: u32 = self.read(record + 12);
            if flags & IS_FAULT != 0 {
                let (address, requester) = (self.read::<u64>(record), self.read::<u32>(record + 8));
                self.write(record + 12, IS_FAULT);
                report(DmaFault {
                    requester: PciAddress(requester as u16),
                    page: address & !0xfff,
                    is_write: flags & IS_READ == 0,
                });
            }
        }
        self.write(FAULT_STATUS, OVERFLOWED);
    }
}

/// A page of 64-bit entries that the units read. It is never freed.
#[derive(Clone, Copy)]
struct Table(PhysAddr);

impl Table {
    fn new() -> Result<Self, Error> {
        let table = Self(paging::kernel_frames().allocate_zeroed()?);
        // One store for each cache line.
        (0..PAGE_SIZE / 8).step_by(8).for_each(|index| table.set(index, 0));
        Ok(table)
    }

    fn entry(self, index: usize) -> &'static AtomicU64 {
        // SAFETY: the frame is the kernel's for ever, and is used only through this type.
        unsafe { &(*self.0.as_ptr::<[AtomicU64; PAGE_SIZE / 8]>())[index] }
    }

    fn set(self, index: usize, value: u64) {
        self.entry(index).store(value, SeqCst);
        // SAFETY: this only writes a cache line back, for a unit that does not look into the caches.
        unsafe {
            core::arch::asm!("clflush [{}]", "mfence", in(reg) self.entry(index), options(nostack));
        }
    }

    /// The table that an entry leads to. If there is none, one is made and entered with `flags`.
    fn below(self, index: usize, flags: u64) -> Result<Self, Error> {
        match self.entry(index).load(SeqCst) {
            0 => Self::new().inspect(|table| self.set(index, table.0.get() | flags)),
            entry => Ok(Self(PhysAddr::new(entry & ADDRESS))),
        }
    }
}

/// Switches translation on, so that no device reaches any memory. A board with a unit that does not work
/// is treated as having none, since the devices behind that unit would be confined in name only.
pub(super) fn init(listed: &[RemappingUnit]) {
    if listed.is_empty() {
        return;
    }
    let set_up = || {
        let units: Vec<_> = listed.iter().map(Unit::probe).collect::<Option<_>>()?;
        // Bit 1 stands for three levels, and bit 2 for four.
        let depths = units.iter().fold(!0, |all, unit| all & unit.capability(8..13));
        let levels = [4, 3].into_iter().find(|levels| depths >> (levels - 2) & 1 != 0)?;
        let domains = units.iter().map(|unit| 16 << (2 * unit.capability(0..3))).min()?;
        let root = Table::new().ok()?.0;
        if !units.iter().all(|unit| unit.enable(root)) {
            units.iter().for_each(|unit| unit.write(COMMAND, 0u32));
            return None;
        }
        let root = Mutex::new(root).named("IOMMU");
        Some(Iommu { units, root, levels, domains: (AtomicU64::new(0), domains) })
    };
    match set_up() {
        Some(iommu) => {
            IOMMU.call_once(|| iommu);
            log::info!("VT-d is on: a device reaches only its driver's DMA memory");
        }
        None => log::warn!("the firmware lists an IOMMU that does not work"),
    }
}

fn units() -> &'static [Unit] {
    IOMMU.get().map_or(&[], |iommu| &iommu.units)
}

/// Whether any of these physical addresses is an IOMMU's.
pub(super) fn has_registers_in(range: &Range<u64>) -> bool {
    units().iter().any(|unit| range.contains(&unit.physical))
}

/// The lines that report blocked accesses, of which there are none without an IOMMU. It may sleep.
pub fn fault_lines() -> impl Iterator<Item = Result<Wiring, Error>> {
    units()
        .iter()
        .map(|unit| msi::number(Sender::Fault { control: unit.registers + FAULT_CONTROL }))
}

/// Reports the blocked accesses that have been recorded. Only one thread may call it.
pub fn take_faults(report: &mut dyn FnMut(DmaFault)) {
    units().iter().for_each(|unit| unit.take_faults(report));
}

/// The memory that one function may reach. It lasts for ever.
pub struct Domain {
    iommu: &'static Iommu,
    top: Table,
    id: u64,
}

impl Domain {
    /// A domain of these physical pages, if the board has an IOMMU.
    pub fn new(pages: Range<u64>) -> Result<Option<Self>, Error> {
        let Some(iommu) = IOMMU.get() else { return Ok(None) };
        // Some units reserve id 0.
        let id = iommu.domains.0.fetch_add(1, SeqCst) + 1;
        if id >= iommu.domains.1 || pages.end > 1 << (12 + 9 * iommu.levels) {
            return Err(Error::TableFull);
        }
        let top = Table::new()?;
        for page in pages.step_by(PAGE_SIZE) {
            let index = |level: u32| (page >> (12 + 9 * level)) as usize % 512;
            let descend = |table: Table, level| table.below(index(level), READ_WRITE);
            (1..iommu.levels).rev().try_fold(top, descend)?.set(index(0), page | READ_WRITE);
        }
        Ok(Some(Self { iommu, top, id }))
    }

    /// Lets `requester` reach the domain's memory, or fails with `Busy` if it is in a domain. It may sleep.
    pub fn attach(&self, requester: PciAddress) -> Result<(), Error> {
        self.change_context(requester, |table, index| {
            if table.entry(index).load(SeqCst) & PRESENT != 0 {
                return Err(Error::Busy);
            }
            // VT-d 9.3. The low word goes last, since it makes the entry present.
            table.set(index + 1, self.id << 8 | u64::from(self.iommu.levels - 2));
            table.set(index, self.top.0.get() | PRESENT);
            Ok(())
        })
    }

    /// Undoes [`attach`](Self::attach). On return, no access of `requester` is under way. It may sleep.
    pub fn detach(&self, requester: PciAddress) {
        _ = self.change_context(requester, |table, index| {
            table.set(index, 0);
            Ok(())
        });
    }

    fn change_context(
        &self,
        requester: PciAddress,
        change: impl FnOnce(Table, usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let root = self.iommu.root.lock();
        // Root and context entries have two words each.
        let [bus, function] = requester.0.to_be_bytes().map(|number| 2 * usize::from(number));
        change(Table(*root).below(bus, PRESENT)?, function)?;
        for unit in self.iommu.units.iter().filter(|unit| !unit.invalidate()) {
            log::error!("the IOMMU at {:#x} does not answer", unit.physical);
        }
        Ok(())
    }
}
