//! Drives the watchdog timer of Intel's 6300ESB, which resets the machine unless it is fed in time. It is
//! fed only after the supervisor has answered that all is well.

#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::ops::RangeInclusive;

use pawl::device::{Register, Registers};
use pawl::services::pci::Device;
use pawl::services::supervisor::Supervisor;
use pawl::time::{Duration, Periodic};
use pawl::{Error, Result, env, log, process};

pawl::main!(main);

// In configuration space.
const CONFIGURATION: u8 = 0x60;
/// Counts in about milliseconds, raises no interrupt after the first stage, and resets after the second.
const ONLY_RESET: u16 = 0b11;
const LOCK: u8 = 0x68;
const ENABLED_FOR_GOOD: u8 = 0b11;

// In BAR 0.
const STAGES: [usize; 2] = [0x00, 0x04];
const RELOAD: usize = 0x0c;
const UNLOCK: [u16; 2] = [0x80, 0x86];
const FEED: u16 = 1 << 8;
/// Set if the timer has caused the latest reset. Writing it clears it.
const HAS_FIRED: u16 = 1 << 9;

/// The counter steps once in 32,768 cycles of the 33 MHz PCI clock.
const STEP: Duration = Duration::from_nanos(32_768 * 30);
const TIMEOUTS_MS: RangeInclusive<u64> = 100..=1_000_000;
/// So that one late or failed round does not reset the machine.
const ROUNDS_PER_TIMEOUT: u32 = 4;

/// Each write must follow the unlocking sequence.
fn write(registers: &Registers, offset: usize, value: impl Register) {
    UNLOCK.into_iter().for_each(|key| registers.write(RELOAD, key));
    registers.write(offset, value);
}

fn main() -> Result<()> {
    let setting = env::setting("timeout_ms").and_then(|text| text.parse().ok());
    let Some(timeout) = setting.filter(|it| TIMEOUTS_MS.contains(it)).map(Duration::from_millis)
    else {
        log::error!(
            "`args` needs `timeout_ms=N`, with N from {} to {}",
            TIMEOUTS_MS.start(),
            TIMEOUTS_MS.end()
        );
        return Ok(());
    };
    let device = match process::quietly(|| Device::open("timer")) {
        Err(Error::NotFound) => {
            log::warn!("this machine has no 6300ESB watchdog; in QEMU, add `-- -device i6300esb`");
            return Ok(());
        }
        device => device?,
    };
    let (registers, supervisor) = (device.memory(0)?.map()?, Supervisor::open()?);
    if registers.read::<u16>(RELOAD) & HAS_FIRED != 0 {
        log::warn!("the watchdog has reset the machine");
        write(&registers, RELOAD, HAS_FIRED);
    }
    let steps = (timeout / 2).as_nanos().div_ceil(STEP.as_nanos()) as u32;
    STAGES.into_iter().for_each(|stage| write(&registers, stage, steps));
    device.write_config(CONFIGURATION, ONLY_RESET)?;
    // A timer that runs already ignores this, so a restart of this driver does not feed it.
    device.write_config(LOCK, ENABLED_FOR_GOOD)?;
    log::info!("armed: the machine is reset after {} ms of ill health", timeout.as_millis());

    let mut rounds = Periodic::new(timeout / ROUNDS_PER_TIMEOUT)?;
    loop {
        if supervisor.check_health().is_ok() {
            write(&registers, RELOAD, FEED);
        }
        rounds.wait();
    }
}
