//! The time-stamp counter and the local APIC's timer, measured against a timer of known frequency.

use core::sync::atomic::Ordering::Relaxed;

use pawl_sync::atomic::AtomicU64;
use x86::io::{inb, inl, outb};

use super::firmware::Firmware;
use super::lapic::Register;
use crate::arch::paging;
use crate::base::{Access, ram};

// Written before any other CPU starts, so `Relaxed` pairs with nothing.
static TICKS_PER_SECOND: AtomicU64 = AtomicU64::new(0);
/// With 32 bits after the point.
static TIMER_COUNTS_PER_NANOSECOND: AtomicU64 = AtomicU64::new(0);

/// A counter that runs at one rate, and agrees on all CPUs.
#[inline(always)]
pub fn ticks() -> u64 {
    // SAFETY: every CPU with long mode has it.
    unsafe { x86::time::rdtsc() }
}

/// [`ticks`], read no earlier than the loads before it.
#[inline(always)]
pub fn ordered_ticks() -> u64 {
    // SAFETY: it only waits.
    unsafe { core::arch::asm!("lfence", options(nostack, preserves_flags)) };
    ticks()
}

/// The rate of [`ticks`].
pub fn ticks_per_second() -> u64 {
    TICKS_PER_SECOND.load(Relaxed)
}

/// Has this CPU's timer interrupt once, in `nanos`, or earlier if that is beyond its range.
#[inline]
pub fn set_timer(nanos: u64) {
    let counts = (u128::from(nanos) * u128::from(TIMER_COUNTS_PER_NANOSECOND.load(Relaxed))) >> 32;
    Register::InitialCount.write(u32::try_from(counts + 1).unwrap_or(u32::MAX));
}

/// Cancels [`set_timer`].
#[inline]
pub fn stop_timer() {
    Register::InitialCount.write(0);
}

#[derive(Clone, Copy)]
enum Reference {
    Hpet { counter: *const u32, hertz: u64 },
    PmTimer { port: u16 },
    Pit,
}

impl Reference {
    fn hpet(address: u64) -> Option<Self> {
        let is_sane =
            address.is_multiple_of(8) && !ram::overlaps(&(address..address.checked_add(0x100)?));
        let registers =
            paging::map_physical(is_sane.then_some(address)?, 0x100, Access::KERNEL_DEVICE)
                .ok()?
                .cast::<u32>();
        // SAFETY: the period, the configuration and the counter are at these offsets.
        unsafe {
            let femtoseconds = registers.byte_add(4).read_volatile();
            (1..=100_000_000).contains(&femtoseconds).then(|| {
                registers.byte_add(0x10).write_volatile(1);
                Self::Hpet {
                    counter: registers.byte_add(0xf0),
                    hertz: 10u64.pow(15) / u64::from(femtoseconds),
                }
            })
        }
    }

    /// Its frequency, and the bits that it counts in.
    fn scale(self) -> (u64, u32) {
        match self {
            Self::Hpet { hertz, .. } => (hertz, u32::MAX),
            Self::PmTimer { .. } => (3_579_545, 0xff_ffff),
            Self::Pit => (1_193_182, 0xffff),
        }
    }

    fn read(self) -> u32 {
        // SAFETY: reading these counters disturbs nothing.
        unsafe {
            match self {
                Self::Hpet { counter, .. } => counter.read_volatile(),
                Self::PmTimer { port } => inl(port),
                Self::Pit => {
                    outb(0x43, 0);
                    !u32::from(u16::from_le_bytes([inb(0x40), inb(0x40)]))
                }
            }
        }
    }

    /// The three counters at one moment: of several readings, the one that was least held up.
    fn sample(self) -> (u32, u64, u32) {
        let reading = |_| {
            let (before, reference, timer) = (ticks(), self.read(), Register::CurrentCount.read());
            (ticks() - before, (reference, before, timer))
        };
        (0..8).map(reading).min().expect("there are readings").1
    }

    /// The frequencies of the time-stamp counter and of the timer, unless the reference stands still.
    fn measure(self) -> Option<(u64, u64)> {
        const PATIENCE: u64 = 1 << 32;
        let (hertz, mask) = self.scale();
        Register::InitialCount.write(u32::MAX);
        let (first, first_ticks, first_count) = self.sample();
        let since_first = |reading: u32| u64::from(reading.wrapping_sub(first) & mask);
        while since_first(self.read()) < hertz / 100 {
            if ticks() - first_ticks > PATIENCE {
                return None;
            }
            // An emulator is far quicker at this than at reading a device.
            (0..1000).for_each(|round| _ = core::hint::black_box(round));
        }
        let (last, last_ticks, last_count) = self.sample();
        let rate = |count: u64| {
            (u128::from(count) * u128::from(hertz)).checked_div(since_first(last).into())
        };
        Some((
            rate(last_ticks - first_ticks)? as u64,
            rate((first_count - last_count).into())? as u64,
        ))
    }
}

/// Spends 10 ms on the best reference that works, or refuses to boot.
pub(super) fn calibrate(firmware: &Firmware) {
    let pm_timer = firmware.fadt.pm_timer;
    let by_pit = || {
        // SAFETY: channel 0 becomes a rate generator with the longest period. Its line is masked.
        [(0x43, 0x34), (0x40, 0), (0x40, 0)]
            .into_iter()
            .for_each(|(port, value)| unsafe { outb(port, value) });
        // It wraps in 55 ms, which a hypervisor can make the CPU miss. That only raises the result.
        (0..3).filter_map(|_| Reference::Pit.measure()).min()
    };
    let rates = firmware.hpet.and_then(|address| Reference::hpet(address)?.measure());
    let rates = rates.or_else(|| Reference::PmTimer { port: pm_timer? }.measure()).or_else(by_pit);
    let Some((ticks @ 1.., counts @ 1..)) = rates else {
        crate::boot::refuse(format_args!("no HPET, ACPI timer or PIT runs to calibrate the clock"));
    };
    stop_timer();
    // SAFETY: with a mode but no count, the firmware's periodic channel stops.
    unsafe { outb(0x43, 0x30) };
    TICKS_PER_SECOND.store(ticks, Relaxed);
    TIMER_COUNTS_PER_NANOSECOND.store(((u128::from(counts) << 32) / 1_000_000_000) as u64, Relaxed);
}
