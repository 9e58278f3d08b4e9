//! What QEMU's monitor shows of each CPU's registers.

use crate::arch::Arch;

/// What `info registers` prints for one CPU.
pub(super) struct Registers<'a> {
    arch: Arch,
    text: &'a str,
}

impl<'a> Registers<'a> {
    /// Each CPU in the reply to `info registers -a`.
    pub fn all(arch: Arch, reply: &'a str) -> impl Iterator<Item = Self> {
        reply.split("CPU#").skip(1).map(move |text| Self { arch, text })
    }

    /// A value follows its name after `=`, or on RISC-V after spaces.
    fn get(&self, name: &str) -> Option<u64> {
        let mut words =
            self.text.split(|c: char| c == '=' || c.is_whitespace()).filter(|it| !it.is_empty());
        words.find(|&word| word == name)?;
        u64::from_str_radix(words.next()?, 16).ok()
    }

    pub fn instruction(&self) -> u64 {
        ["RIP", "EIP", "pc", "PC"].iter().find_map(|name| self.get(name)).unwrap_or_default()
    }

    pub fn frame_pointer(&self) -> u64 {
        ["RBP", "x8/s0", "X29"].iter().find_map(|name| self.get(name)).unwrap_or_default()
    }

    /// Where a frame keeps its caller's frame pointer, and after that its return address.
    pub fn record_of(&self, frame: u64) -> u64 {
        frame.wrapping_sub(if self.arch == Arch::Riscv64 { 16 } else { 0 })
    }

    /// Whether it waits for an interrupt, if the registers tell.
    pub fn is_halted(&self) -> Option<bool> {
        self.get("HLT").map(|flag| flag == 1)
    }

    /// Whether the instruction before its next one is the one that waits for an interrupt.
    pub fn is_wait(&self, instruction: u64) -> bool {
        instruction == if self.arch == Arch::Riscv64 { 0x1050_0073 } else { 0xd503_207f }
    }

    /// Whether an address in this CPU's call stack is the kernel's. On a PC, programs lie at the same low
    /// addresses as its boot code.
    pub fn is_in_kernel(&self, address: u64) -> bool {
        match self.get("CPL") {
            Some(ring) => ring != 3 && address >> 63 == self.instruction() >> 63,
            None => address >> 63 == 1,
        }
    }

    /// What runs, unless that is the kernel. Only RISC-V's firmware lies above all programs.
    pub fn other_code(&self) -> &'static str {
        const END_OF_PROGRAMS: u64 = 1 << 30;
        let is_program = self.arch.is_pc() || self.instruction() < END_OF_PROGRAMS;
        if is_program { "a process" } else { "the firmware or the boot code" }
    }

    pub fn state(&self, is_halted: bool) -> String {
        let is_set = |name, bit: u32| self.get(name).is_some_and(|value| value >> bit & 1 == 1);
        let is_in_kernel = self.is_in_kernel(self.instruction());
        let (mode, are_on) = match self.arch {
            Arch::X86_64 => (
                format!("ring {}", self.get("CPL").unwrap_or_default()),
                is_set("RFL", 9) || is_set("EFL", 9),
            ),
            Arch::Riscv64 if is_in_kernel => ("supervisor mode".into(), is_set("mstatus", 1)),
            Arch::Riscv64 => ("user or machine mode".into(), true),
            Arch::Aarch64 => (
                format!("EL{}", self.get("PSTATE").unwrap_or_default() >> 2 & 3),
                !is_set("PSTATE", 7),
            ),
        };
        let doing = if is_halted { "halted" } else { "running" };
        format!("{doing} in {mode}, interrupts {}", if are_on { "on" } else { "off" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_gets_no_names_from_the_kernel() {
        let pc = |text| Registers { arch: Arch::X86_64, text };
        let (low, high) = (0x20_5689, 0xffff_ffff_8020_91f2);
        assert!(!pc("RIP=0000000000209220 CPL=3").is_in_kernel(low));
        let in_system_call = pc("RIP=ffffffff80211267 CPL=0");
        assert!(in_system_call.is_in_kernel(high) && !in_system_call.is_in_kernel(low));
        assert!(pc("EIP=00200010 CPL=0").is_in_kernel(low));
    }

    #[test]
    fn each_architecture_has_its_own_layout() {
        let riscv = Registers {
            arch: Arch::Riscv64,
            text: " pc   ffffffff80001000\n mstatus  00a2\n x8/s0  20",
        };
        assert_eq!(riscv.state(false), "running in supervisor mode, interrupts on");
        assert_eq!(riscv.record_of(riscv.frame_pointer()), 0x10);
        let arm = Registers {
            arch: Arch::Aarch64,
            text: " PC=ffffffff80001000 X29=20\nPSTATE=600003c5 -ZC-",
        };
        assert_eq!(arm.state(true), "halted in EL1, interrupts off");
        assert_eq!(arm.record_of(arm.frame_pointer()), 0x20);
    }
}
