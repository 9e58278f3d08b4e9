//! The interrupt controller, and the lines that devices have on it (DT 2.4).

use core::ops::Range;

use pawl_abi::Gsi;
use pawl_abi::image::Trigger;

use crate::blob::MAX_DEPTH;
use crate::node::{Cells, Node};
use crate::{Error, Tree};

/// An interrupt controller, with the addresses of its registers.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the fields have the names of the specifications")]
pub enum Controller {
    /// RISC-V's platform-level interrupt controller. Its sources are numbered from 1 to `sources`.
    Plic { registers: Range<u64>, sources: u32 },
    /// Version 2 of Arm's generic interrupt controller.
    GicV2 { distributor: Range<u64>, cpu_interface: Range<u64> },
    /// Version 3 or 4, with its first region of redistributors.
    GicV3 { distributor: Range<u64>, redistributors: Range<u64> },
}

/// An input of the controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    /// A PLIC's source, or a GIC's INTID.
    pub gsi: Gsi,
    /// A PLIC does not say, and its lines count as level-triggered.
    pub trigger: Trigger,
}

#[derive(Clone, Copy)]
enum Kind {
    Plic,
    GicV2,
    GicV3,
}

const MODELS: [(&str, Kind); 5] = [
    ("riscv,plic0", Kind::Plic),
    ("sifive,plic-1.0.0", Kind::Plic),
    ("arm,gic-400", Kind::GicV2),
    ("arm,cortex-a15-gic", Kind::GicV2),
    ("arm,gic-v3", Kind::GicV3),
];

pub(crate) fn controller(tree: Tree<'_>) -> Result<(Controller, Node<'_>), Error> {
    let (node, kind) = tree.find(&MODELS).ok_or(Error::Lacks("PLIC, GICv2 or GICv3"))?;
    let mut registers = node.registers();
    let mut next = || registers.next().ok_or(Error::Lacks("address for the interrupt controller"));
    let controller = match kind {
        Kind::Plic => {
            let sources = node.cell("riscv,ndev").ok_or(Error::Lacks("number of PLIC sources"))?;
            Controller::Plic { registers: next()?, sources }
        }
        Kind::GicV2 => Controller::GicV2 { distributor: next()?, cpu_interface: next()? },
        Kind::GicV3 => Controller::GicV3 { distributor: next()?, redistributors: next()? },
    };
    Ok((controller, node))
}

/// The registers through which a write can interrupt any CPU.
pub(crate) fn sources(tree: Tree<'_>) -> impl Iterator<Item = Range<u64>> {
    const TIMERS: [(&str, ()); 4] = [
        ("riscv,clint0", ()),
        ("riscv,aclint-mswi", ()),
        ("riscv,aclint-sswi", ()),
        ("riscv,aclint-mtimer", ()),
    ];
    let is_source = |node: &Node| {
        node.model(&MODELS).is_some()
            || node.model(&TIMERS).is_some()
            || node.property("msi-controller").is_some()
    };
    tree.nodes().filter(is_source).flat_map(Node::registers)
}

/// Decodes an interrupt specifier of the controller.
fn decode(mut specifier: Cells, controller: Node) -> Option<Line> {
    const FIRST_SPI_AND_PPI: [u32; 2] = [32, 16];
    const EITHER_EDGE: u32 = 3;
    if let (_, Kind::Plic) = controller.model(&MODELS)? {
        return Some(Line { gsi: Gsi(specifier.cell()?), trigger: Trigger::Level });
    }
    let gsi =
        Gsi(FIRST_SPI_AND_PPI.get(specifier.cell()? as usize)?.checked_add(specifier.cell()?)?);
    let trigger = if specifier.cell()? & EITHER_EDGE != 0 { Trigger::Edge } else { Trigger::Level };
    Some(Line { gsi, trigger })
}

/// A device's interrupt with this index, if it is wired straight to `controller`.
pub(crate) fn line(device: Node, index: usize, controller: Node) -> Option<Line> {
    let (phandle, size) = (controller.phandle()?, controller.cell("#interrupt-cells")?);
    let specifier = if let Some(extended) = device.cells("interrupts-extended") {
        extended
            .entries(|it| it.cell().filter(|&parent| parent == phandle).and(it.take(size)))
            .nth(index)
    } else {
        let ancestors = core::iter::successors(Some(device), |node| node.parent()).take(MAX_DEPTH);
        ancestors
            .filter_map(|node| node.cell("interrupt-parent"))
            .next()
            .filter(|&it| it == phandle)?;
        device.cells("interrupts")?.entries(|it| it.take(size)).nth(index)
    };
    decode(specifier?, controller)
}

/// The line that `pin` (0 for INTA) of a slot raises, by the host bridge's `interrupt-map`.
pub(crate) fn pci_line(bridge: Node, slot: u32, pin: u32, controller: Node) -> Option<Line> {
    // Of the three cells of a PCI address, only the first has the slot.
    let key = |cells: &mut Cells| Some((cells.take(3)?.cell()?, cells.cell()?));
    let mask = bridge.cells("interrupt-map-mask").and_then(|mut cells| key(&mut cells));
    let (address_mask, pin_mask) = mask.unwrap_or((u32::MAX, u32::MAX));
    let wanted = (slot << 11 & address_mask, (pin + 1) & pin_mask);
    let (phandle, size) = (controller.phandle()?, controller.cell("#interrupt-cells")?);
    let address_cells = controller.cell("#address-cells").unwrap_or(0);
    let mut map = bridge.cells("interrupt-map")?.entries(|cells| {
        let child = key(cells)?;
        cells.cell().filter(|&parent| parent == phandle).and(cells.take(address_cells))?;
        Some((child, cells.take(size)?))
    });
    decode(map.find(|&(child, _)| child == wanted)?.1, controller)
}
