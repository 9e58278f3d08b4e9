//! The devices that the stock services drive.

use core::ops::Range;

use pawl_abi::board::Model;

use crate::Tree;
use crate::interrupts::{self, Line};
use crate::node::{Cells, Node};

const SERIAL_PORTS: [(&str, Model); 4] = [
    ("ns16550a", Model::Ns16550),
    ("ns16550", Model::Ns16550),
    ("arm,pl011", Model::Pl011),
    ("sifive,uart0", Model::SifiveUart),
];
const CLOCKS: [(&str, Model); 2] =
    [("google,goldfish-rtc", Model::GoldfishRtc), ("arm,pl031", Model::Pl031)];

/// A device with one block of registers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// What it is.
    pub model: Model,
    /// Where its registers are.
    pub registers: Range<u64>,
    /// A 16550's registers lie `1 << register_shift` bytes apart.
    pub register_shift: u8,
    /// Its first interrupt.
    pub line: Option<Line>,
}

fn describe((node, model): (Node, Model)) -> Option<Device> {
    let registers = node.registers().next().filter(|registers| registers.start % 4 == 0)?;
    let register_shift = Some(node.cell("reg-shift").unwrap_or(0)).filter(|&shift| shift <= 4)?;
    Some(Device { model, registers, register_shift: register_shift as u8, line: None })
}

pub(crate) fn with_line(found: Option<(Node, Model)>, controller: Node) -> Option<Device> {
    Some(Device { line: interrupts::line(found?.0, 0, controller), ..describe(found?)? })
}

/// The serial port that `/chosen` names, or else the first. It may be named by an alias, and be
/// followed by its settings (DT 3.6).
pub(crate) fn console_node(tree: Tree<'_>) -> Option<(Node<'_>, Model)> {
    let chosen = || {
        let name = tree.at(b"/chosen")?.strings("stdout-path").next()?;
        let name = name.split(|&byte| byte == b':').next()?;
        let alias = tree.at(b"/aliases").and_then(|aliases| aliases.property(name));
        tree.at(alias.unwrap_or(name).split(|&byte| byte == 0).next()?)?.model(&SERIAL_PORTS)
    };
    chosen().or_else(|| tree.find(&SERIAL_PORTS))
}

pub(crate) fn rtc_node(tree: Tree<'_>) -> Option<(Node<'_>, Model)> {
    tree.find(&CLOCKS)
}

/// The console, without its interrupt. The kernel needs it first, to say what else is wrong.
pub fn console(tree: Tree) -> Option<Device> {
    describe(console_node(tree)?)
}

/// A PCI host bridge whose configuration space is mapped as memory (ECAM), starting with bus 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pci {
    /// The configuration space.
    pub configuration: Range<u64>,
    /// The physical addresses at which 32-bit memory BARs can lie.
    pub window: Range<u64>,
    /// The PCI address of the window's start.
    pub window_on_bus: u64,
    /// The line of each slot of bus 0, for each pin.
    pub lines: [[Option<Line>; 4]; 32],
}

impl Pci {
    pub(crate) fn read(tree: Tree, controller: Node) -> Option<Self> {
        /// In the first cell of a PCI address: the kind of space, and whether it is prefetchable.
        const KIND: u32 = 0x4300_0000;
        const MEMORY_32: u32 = 0x0200_0000;
        let (bridge, ()) = tree.find(&[("pci-host-ecam-generic", ())])?;
        let bus = bridge.parent().filter(|_| bridge.cell("bus-range").unwrap_or(0) == 0)?;
        let (addresses, sizes) = (bus.cell_counts().0, bridge.cell_counts().1);
        let window = |it: &mut Cells| {
            Some((it.cell()?, it.number(2)?, it.number(addresses)?, it.number(sizes)?))
        };
        let (_, window_on_bus, above, size) =
            bridge.cells("ranges")?.entries(window).find(|(kind, ..)| kind & KIND == MEMORY_32)?;
        let start = bus.to_physical(above)?;
        let line = |slot, pin| interrupts::pci_line(bridge, slot as u32, pin as u32, controller);
        Some(Self {
            configuration: bridge.registers().next()?,
            window: start..start.checked_add(size)?,
            window_on_bus,
            lines: core::array::from_fn(|slot| core::array::from_fn(|pin| line(slot, pin))),
        })
    }
}
