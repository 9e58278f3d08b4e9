// Where each hart enters the kernel, with its id in a0 and paging off. Until paging is on, `lla` gives
// physical addresses.

.option push
.option arch, rv64imac
.section .boot.text, "ax"
    // The header of a Linux image, by which loaders know where to put it and how much room it needs.
    j 1f
.balign 8
    .dword 2 << 20, image_size, 0, 2, 0
    .ascii "RISCV\0\0\0RSC\x05\0\0\0\0"

    // All harts come here, and the first boots. OpenSBI before 1.3 may start a hart at this address
    // even if the kernel has asked for another.
1:  csrw sie, zero
    lla a2, image_start
    lla t0, has_booted
    li t1, 1
    amoswap.w t1, t1, (t0)
    bnez t1, secondary_entry

    // The image is mapped in pages of 2 MiB, at entry 510 of the root.
    lla t0, boot_root
    lla t1, boot_directory
    srli t2, t1, 2
    ori t2, t2, 1
    sd t2, -16(t1)
    lla t3, image_end
    mv t4, a2
    li t5, 2 << 20
2:  srli t2, t4, 2
    ori t2, t2, 0xef
    sd t2, (t1)
    addi t1, t1, 8
    add t4, t4, t5
    bltu t4, t3, 2b
    jal enable_paging

    lla t0, bss_start
    lla t1, data_end
3:  sd zero, (t0)
    addi t0, t0, 8
    bltu t0, t1, 3b
    lla sp, image_end
    li s0, 0
    call {start_boot_cpu}

secondary_entry:
    ld t0, {kernel_root}
    beqz t0, park
    jal enable_paging
    lla t0, {invitation}
    amoswap.d.aqrl sp, zero, (t0)
    beqz sp, park
    li s0, 0
    call {start_secondary_cpu}
park:
    wfi
    j park

// Uses the root table in t0, and returns to the caller's virtual address. The table does not map this
// code where it runs now, so the fetch after the write of `satp` faults, and `stvec` leads on.
enable_paging:
    li t1, {kernel_base}
    sub t1, t1, a2
    add ra, ra, t1
    lla t2, 1f
    add t2, t2, t1
    csrw stvec, t2
    srli t0, t0, 12
    li t1, {sv39}
    or t0, t0, t1
    sfence.vma
    csrw satp, t0
    jr t2
.balign 4
1:  csrw sscratch, zero
    lla t0, trap_entry
    csrw stvec, t0
    ret

.section .boot.data, "aw"
.global boot_root, boot_directory
.balign 4096
boot_root:
    .zero 4096
boot_directory:
    .zero 4096
has_booted:
    .word 0
.option pop
