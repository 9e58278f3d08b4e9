//! Instructions that end the process that runs them.

use core::arch::asm;

/// The machine code of a function that only returns.
pub const RETURN: [u8; 1] = [0xc3];

/// Runs the faulting instruction of this name. Returns if there is none, or if it did not fault.
pub fn provoke(name: &str) {
    // SAFETY: each traps before it has any effect, and the process ends there.
    unsafe {
        match name {
            "halt" => asm!("hlt"),
            "mask-interrupts" => asm!("cli"),
            "control-register" => asm!("mov {}, cr3", out(reg) _),
            "port" => asm!("in al, 0x70", out("al") _),
            "software-interrupt" => asm!("int 0x40"),
            "undefined" => asm!("ud2"),
            "breakpoint" => asm!("int3"),
            "divide" => asm!("div {}", in(reg) 0u64, out("rax") _, out("rdx") _),
            // The trap flag is still set when `syscall` enters the kernel.
            "single-step" => asm!(
                "pushfq", "or qword ptr [rsp], 0x100", "popfq", "syscall", "nop",
                inout("rax") 0 => _, out("rdi") _, out("rcx") _, out("r11") _,
            ),
            // The kernel must not touch the caller's stack, in a system call or in a fault.
            "kernel-stack" => asm!(
                "mov rsp, {}", "syscall", "push rax",
                in(reg) super::FORBIDDEN_ADDRESSES[0], in("rax") 0, options(noreturn),
            ),
            _ => {}
        }
    }
}

/// Reads from `address`, out of the compiler's sight.
pub fn read(address: u64) {
    // SAFETY: a read changes nothing.
    unsafe { asm!("mov {0}, [{0}]", inout(reg) address => _) }
}

/// Writes to `address`.
///
/// # Safety
/// The address must not be writable.
pub unsafe fn write(address: u64) {
    // SAFETY: the caller's promise.
    unsafe { asm!("mov byte ptr [{}], 0", in(reg) address) }
}

/// Calls `address`.
///
/// # Safety
/// The address must hold [`RETURN`], or not be executable.
pub unsafe fn call(address: u64) {
    // SAFETY: the caller's promise.
    unsafe { asm!("call {}", in(reg) address) }
}
