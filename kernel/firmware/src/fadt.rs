//! The Fixed ACPI Description Table (ACPI 5.2.9).

use crate::Addressing;
use crate::tables::field;

/// The length of the table in ACPI 1.0. Later fields are absent from a table that ends before them.
const SHORTEST: usize = 116;

// Offsets. In a pair, the first is that of a 32-bit address, and the second that of the extended one.
const DSDT: (usize, usize) = (40, 140);
const SMI_COMMAND: usize = 48;
const ACPI_ENABLE: usize = 52;
const PM1A_CONTROL: (usize, usize) = (64, 172);
const PM1B_CONTROL: (usize, usize) = (68, 184);
const PM_TIMER: (usize, usize) = (76, 208);
const CENTURY: usize = 108;
const FLAGS: usize = 112;
const RESET_REGISTER: usize = 116;
const RESET_VALUE: usize = 128;
const SLEEP_CONTROL: usize = 244;

const HAS_RESET_REGISTER: u32 = 1 << 10;
const FORCE_CLUSTER_MODEL: u32 = 1 << 18;
const FORCE_PHYSICAL_MODE: u32 = 1 << 19;
const HARDWARE_REDUCED: u32 = 1 << 20;

/// The fixed hardware of a board.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fadt {
    /// The address of the DSDT.
    pub dsdt: Option<u64>,
    /// How the board is switched off.
    pub power_control: Option<PowerControl>,
    /// A register, and the byte to write there in order to reset the board.
    pub reset: Option<(Register, u8)>,
    /// The port of the ACPI timer.
    pub pm_timer: Option<u16>,
    /// The register of the real-time clock that holds the century.
    pub century: Option<u8>,
    /// How interrupts may name their CPUs.
    pub addressing: Addressing,
}

/// The registers that take a sleep type (ACPI 16.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PowerControl {
    /// The sleep control register of a hardware-reduced board.
    Reduced(Register),
    /// The PM1 control registers of any other.
    Pm1 {
        /// The port of PM1a.
        a: u16,
        /// The port of PM1b.
        b: Option<u16>,
        /// A port, and the value to write there for the firmware to hand the registers over.
        hand_over: Option<(u16, u8)>,
    },
}

/// Where a register is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    /// At this physical address.
    Memory(u64),
    /// At this I/O port.
    Port(u16),
}

impl Register {
    /// Reads a generic address structure (ACPI 5.2.3.2).
    pub(crate) fn parse([space, _, _, _, address @ ..]: [u8; 12]) -> Option<Self> {
        match (space, u64::from_le_bytes(address)) {
            (0, address @ 1..) => Some(Self::Memory(address)),
            (1, port @ 1..) => port.try_into().ok().map(Self::Port),
            _ => None,
        }
    }
}

impl Fadt {
    /// Reads a table, header included, unless it is too short to be one.
    pub(crate) fn parse(table: &[u8]) -> Option<Self> {
        if table.len() < SHORTEST {
            return None;
        }
        let word = |offset| field(table, offset).map_or(0, u32::from_le_bytes);
        let plain_port = |offset| u16::try_from(word(offset)).ok().filter(|&port| port != 0);
        let register = |offset| Register::parse(field(table, offset)?);
        let port = |(plain, extended)| match register(extended) {
            Some(Register::Port(port)) => Some(port),
            _ => plain_port(plain),
        };

        let flags = word(FLAGS);
        // Many boards fill in the registers of both kinds, and only this flag tells which work.
        let (power_control, pm_timer) = if flags & HARDWARE_REDUCED != 0 {
            (register(SLEEP_CONTROL).map(PowerControl::Reduced), None)
        } else {
            let hand_over = plain_port(SMI_COMMAND).map(|port| (port, table[ACPI_ENABLE]));
            let pm1 = |a| PowerControl::Pm1 { a, b: port(PM1B_CONTROL), hand_over };
            (port(PM1A_CONTROL).map(pm1), port(PM_TIMER))
        };
        let addressing = if flags & FORCE_CLUSTER_MODEL != 0 {
            Addressing::Cluster
        } else if flags & FORCE_PHYSICAL_MODE != 0 {
            Addressing::Physical
        } else {
            Addressing::Flat
        };
        let dsdt = [field(table, DSDT.1).map_or(0, u64::from_le_bytes), word(DSDT.0).into()];
        Some(Self {
            dsdt: dsdt.into_iter().find(|&address| address != 0),
            power_control,
            reset: register(RESET_REGISTER)
                .zip(table.get(RESET_VALUE).copied())
                .filter(|_| flags & HAS_RESET_REGISTER != 0),
            pm_timer,
            // Below this range are the clock's own registers. Above it, the index would mask NMIs.
            century: Some(table[CENTURY]).filter(|index| (0x0e..0x80).contains(index)),
            addressing,
        })
    }
}
