// Where each CPU enters the kernel, at EL1 or EL2 and with the MMU off. Until it is on, `address` gives
// physical addresses.

.macro address register, symbol
    adrp \register, \symbol
    add \register, \register, :lo12:\symbol
.endm

.section .boot.text, "ax"
    // The header of a Linux image: no offset, and 4 KiB pages anywhere in memory. x0 has the tree.
    b 1f
    .word 0
    .quad 0, image_size, 0b1010, 0, 0, 0
    .ascii "ARM\x64\0\0\0\0"

1:  bl enter_el1
    address x1, image_start
    address x2, boot_root
    address x3, boot_directory

    // The lower half maps this GiB where it is, for the step in which the MMU comes on. That block is
    // not global, so the first switch of address space drops it.
    lsr x4, x1, 30
    mov x5, 0xf01
    orr x5, x5, x4, lsl 30
    str x5, [x2, x4, lsl 3]

    // The image is mapped in blocks of 2 MiB, at entry 510 of the root.
    orr x4, x3, 3
    str x4, [x2, 510 * 8]
    address x4, image_end
    add x5, x1, 0x701
2:  str x5, [x3], 8
    add x5, x5, 2 << 20
    cmp x5, x4
    b.lo 2b

    // Those writes have passed the caches by, in which the walker might find older contents.
    dmb sy
    mov x3, x2
    add x4, x2, 2 * 4096
3:  dc ivac, x3
    add x3, x3, 16
    cmp x3, x4
    b.lo 3b
    bl enable_mmu

    address x2, bss_start
    address x3, data_end
4:  stp xzr, xzr, [x2], 16
    cmp x2, x3
    b.lo 4b
    address x2, image_end
    mov sp, x2
    mov x29, 0
    bl {start_boot_cpu}

// x0 has the kernel's root table.
.global secondary_entry
secondary_entry:
    bl enter_el1
    address x1, image_start
    mov x2, x0
    bl enable_mmu
    address x0, {invitation}
1:  ldaxr x1, [x0]
    stlxr w2, xzr, [x0]
    cbnz w2, 1b
    cbz x1, park
    mov sp, x1
    mov x29, 0
    bl {start_secondary_cpu}
park:
    wfi
    b park

// Returns at EL1. It leaves nothing at EL2 that would trap (ARM D1).
enter_el1:
    msr daifset, 0xf
    ldr x1, =0x30d00800 // The bits that must be set, and neither MMU nor caches.
    msr sctlr_el1, x1
    isb
    msr spsel, 1
    mrs x1, currentel
    cmp x1, 2 << 2
    b.hi park
    b.eq 1f
    ret
1:  ldr x1, =1 << 31 | 3 << 40 // EL1 is AArch64, and pointer authentication does not trap.
    msr hcr_el2, x1
    isb
    mov x1, 0x33ff
    msr cptr_el2, x1
    msr hstr_el2, xzr
    msr vttbr_el2, xzr
    mov x1, 3
    msr cnthctl_el2, x1
    msr cntvoff_el2, xzr
    mrs x1, midr_el1
    msr vpidr_el2, x1
    mrs x1, mpidr_el1
    msr vmpidr_el2, x1
    mrs x1, mdcr_el2 // Only the number of EL1's event counters stays.
    and x1, x1, 0x1f
    msr mdcr_el2, x1
    mrs x1, id_aa64pfr0_el1
    tst x1, 0xf << 24
    b.eq 2f
    mov x1, 0xf // EL1 reaches a GICv3 through system registers.
    msr icc_sre_el2, x1
    isb
    msr ich_hcr_el2, xzr
2:  mov x1, 0x3c5 // EL1 on its own stack, with all exceptions masked.
    msr spsr_el2, x1
    msr elr_el2, x30
    eret

// Uses the upper half of the root table in x2, and returns to the caller's virtual address. x1 has the
// image's physical address.
enable_mmu:
    mov x3, {mair}
    msr mair_el1, x3
    mrs x3, id_aa64mmfr0_el1 // Physical addresses are as wide as the CPU's, up to 48 bits.
    and x3, x3, 0xf
    mov x4, 5
    cmp x3, x4
    csel x3, x3, x4, lo
    ldr x4, ={tcr}
    orr x3, x4, x3, lsl 32
    msr tcr_el1, x3
    address x3, boot_root
    msr ttbr0_el1, x3
    add x2, x2, {upper_half}
    msr ttbr1_el1, x2
    msr cpacr_el1, xzr
    mov x3, 1 << 12 // User mode may not use the debugger's channel.
    msr mdscr_el1, x3
    ldr x3, =vectors
    msr vbar_el1, x3
    tlbi vmalle1
    ic iallu
    dsb sy
    isb
    // The MMU, both caches and the check of the stack's alignment. User mode may use `wfe`.
    ldr x3, =0x30d4180d
    msr sctlr_el1, x3
    isb
    ldr x3, ={kernel_base}
    sub x3, x3, x1
    add x30, x30, x3
    ret

// Replaces the table of the upper half with the one in x0. The two map the same addresses with entries
// of other sizes, which no TLB may hold together (ARM D8.14.1). So this runs at its physical address,
// and puts an empty table in between.
.global replace_upper_half
replace_upper_half:
    address x1, empty_table
    dsb ish
    msr ttbr1_el1, x1
    isb
    tlbi vmalle1
    dsb nsh
    isb
    msr ttbr1_el1, x0
    isb
    ret
.ltorg

.section .boot.data, "aw"
.global boot_root, boot_directory
.balign 4096
boot_root:
    .zero 4096
boot_directory:
    .zero 4096
empty_table:
    .zero 2048
.purgem address
