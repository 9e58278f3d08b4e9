//! `memcpy`, in place of the compiler's own, which first aligns the destination. Most copies are a
//! message's few bytes, for which that takes longer than the copy.

core::arch::global_asm!(
    ".pushsection .text.pawl_memcpy, \"ax\"",
    ".globl memcpy",
    "memcpy:",
    "    mov rax, rdi",
    "    mov rcx, rdx",
    "    shr rcx, 3",
    "    rep movsq",
    "    mov ecx, edx",
    "    and ecx, 7",
    "    rep movsb",
    "    ret",
    ".popsection",
);
