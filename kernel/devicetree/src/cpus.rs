//! The CPUs, their timers, and how they are started (DT 3.7 and 3.8, and the bindings for each
//! architecture).

use crate::interrupts::{self, Line};
use crate::node::{Cells, Node};
use crate::{Error, Tree};

/// The most CPUs that are read from a tree. Further ones are ignored.
pub const MAX_LISTED_CPUS: usize = 256;

/// A CPU that can run the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpu {
    /// A RISC-V hart's id, or the affinity fields of an Arm CPU's MPIDR.
    pub id: u64,
    /// The PLIC's context for the hart's supervisor mode.
    pub context: Option<u32>,
}

/// The instruction that calls Arm's PSCI firmware.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduit {
    /// A call to the hypervisor.
    Hvc,
    /// A call to the secure monitor.
    Smc,
}

/// The CPUs, and what they have in common.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cpus {
    /// Each of them.
    pub list: heapless::Vec<Cpu, MAX_LISTED_CPUS>,
    /// The rate of their clock, if the tree gives it.
    pub hertz: Option<u64>,
    /// On RISC-V, whether all have a timer for supervisor mode.
    pub has_sstc: bool,
    /// On RISC-V, whether all have floating point in double precision.
    pub has_float: bool,
    /// On Arm, the interrupt of the virtual timer.
    pub timer: Option<Line>,
    /// On Arm, how to call PSCI 0.2 or later.
    pub psci: Option<Conduit>,
}

impl Cpus {
    pub(crate) fn read(tree: Tree, controller: Node) -> Result<Self, Error> {
        /// After the secure and the non-secure physical timer.
        const VIRTUAL_TIMER: usize = 2;
        let all = tree.at(b"/cpus").ok_or(Error::Lacks("CPU"))?;
        let nodes = all.children().filter(|&node| can_run_kernel(node)).take(MAX_LISTED_CPUS);
        let describe = |node: Node| {
            let id = node.cells("reg")?.number(all.cell_counts().0)?;
            Some(Cpu { id, context: plic_context(node, controller) })
        };
        let list = heapless::Vec::from_iter(nodes.clone().filter_map(describe));
        if list.is_empty() {
            return Err(Error::Lacks("CPU with an MMU"));
        }
        let timer = tree.find(&[("arm,armv8-timer", ())]).map(|(node, ())| node);
        let hertz = all.cells("timebase-frequency").or_else(|| timer?.cells("clock-frequency"));
        let psci = tree.find(&[("arm,psci-0.2", ()), ("arm,psci-1.0", ())]);
        Ok(Self {
            list,
            hertz: hertz.map(Cells::value).filter(|&hertz| hertz != 0),
            has_sstc: nodes.clone().all(|node| has_extension(node, "sstc")),
            has_float: nodes.clone().all(|node| has_extension(node, "d")),
            timer: timer.and_then(|timer| interrupts::line(timer, VIRTUAL_TIMER, controller)),
            psci: psci
                .map(|(it, ())| if it.has("method", "hvc") { Conduit::Hvc } else { Conduit::Smc }),
        })
    }
}

/// A RISC-V chip may have a small hart without an MMU, for its firmware.
fn can_run_kernel(node: Node) -> bool {
    let has_mmu = node.strings("mmu-type").any(|kind| kind != b"riscv,none");
    node.has("device_type", "cpu")
        && node.is_in_use()
        && (has_mmu || !node.has("compatible", "riscv"))
}

/// Older trees have only a string such as `rv64imafdc_zicsr_sstc`.
fn has_extension(hart: Node, name: &str) -> bool {
    let mut parts = hart.strings("riscv,isa").flat_map(|isa| isa.split(|&byte| byte == b'_'));
    let letters = parts.next().and_then(|base| base.get("rv64".len()..)).unwrap_or_default();
    let mut letters = letters.iter().take_while(|letter| !b"sxz".contains(letter));
    hart.has("riscv,isa-extensions", name)
        || letters.any(|&letter| [letter] == name.as_bytes())
        || parts.any(|part| part == name.as_bytes())
}

/// A PLIC lists its contexts in order, each as a hart's own controller and an input of that.
fn plic_context(hart: Node, plic: Node) -> Option<u32> {
    const SUPERVISOR_EXTERNAL: u32 = 9;
    let own = hart.children().find(|child| child.has("compatible", "riscv,cpu-intc"))?.phandle()?;
    let mut contexts =
        plic.cells("interrupts-extended")?.entries(|it| Some((it.cell()?, it.cell()?)));
    contexts.position(|context| context == (own, SUPERVISOR_EXTERNAL))?.try_into().ok()
}
