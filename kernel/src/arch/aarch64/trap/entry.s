// Every way into the kernel after boot (ARM D1.3.1). A frame is a `Registers`, whose first ten words are
// the slots of a system call. In user mode `sp_el1` points to the thread's frame.

.macro pair operation, one, other
    \operation x\one, x\other, [sp, 8 * \one]
.endm
.macro temporaries operation
    pair \operation, 0, 1
    pair \operation, 2, 3
    pair \operation, 4, 5
    pair \operation, 6, 7
    pair \operation, 8, 9
    pair \operation, 10, 11
    pair \operation, 12, 13
    pair \operation, 14, 15
    pair \operation, 16, 17
    pair \operation, 18, 19
.endm
.macro save_the_rest
    pair stp, 20, 21
    pair stp, 22, 23
    pair stp, 24, 25
    pair stp, 26, 27
    pair stp, 28, 29
.endm
// Saves what a call does not, with x1 as the stack pointer.
.macro save_special
    stp x30, x1, [sp, 8 * 30]
    mrs x0, elr_el1
    mrs x1, spsr_el1
    stp x0, x1, [sp, {pc}]
.endm
// Restores all that, but leaves the stack pointer in x1.
.macro restore_special
    ldp x0, x1, [sp, {pc}]
    msr elr_el1, x0
    msr spsr_el1, x1
    ldp x30, x1, [sp, 8 * 30]
.endm
.macro come_from_user
    temporaries stp
    mrs x1, sp_el0
    save_special
    ldr x0, [sp, {current}]
    msr sp_el0, x0
    msr tpidr_el0, xzr
.endm
.macro return_to_user
    restore_special
    msr sp_el0, x1
    temporaries ldp
    eret
.endm
.macro vectors_to target, count
    .rept \count
    .balign 128
    b \target
    .endr
.endm

.text
.balign 2048
.global vectors
vectors:
    // The kernel never runs on `sp_el0`. Then come its exceptions, interrupts, FIQs and system errors.
    vectors_to kernel_exception, 5
.balign 128
    sub sp, sp, {frame}
    temporaries stp
    save_special
    mov x0, 0
    bl {interrupt}
    b return_to_kernel
    vectors_to kernel_exception, 2

    // The same four from user mode, and those from 32-bit code, which no thread can reach.
.balign 128
    come_from_user
    mrs x0, esr_el1
    lsr w1, w0, 26
    cmp w1, {system_call_class}
    b.ne other_from_user
    // Without a branch, so that no CPU speculates beyond the table.
    mov x1, {last_system_call}
    cmp x10, x1
    csel x1, x10, x1, lo
    csdb
    adrp x2, {system_calls}
    add x2, x2, :lo12:{system_calls}
    ldr x2, [x2, x1, lsl 3]
    mov x0, sp
    mov x1, x10
    b system_call
.balign 128
    come_from_user
    mov x0, 1
    bl {interrupt}
    b return_from_trap
    vectors_to kernel_exception, 1
.balign 128
    come_from_user
    mrs x0, esr_el1
    b other_from_user
    vectors_to kernel_exception, 4

system_call:
    blr x2
    str x0, [sp, 8 * 10]
return_from_trap:
    return_to_user

other_from_user:
    save_the_rest
    mov x1, sp
    bl {user_exception}
    b return_from_trap

return_to_kernel:
    restore_special
    temporaries ldp
    add sp, sp, {frame}
    eret

// An exception may be an overflow of the stack, so it moves to the CPU's emergency stack. That takes two
// registers. The handler returns only to `user.s`, which does not miss them.
kernel_exception:
    adrp x16, {locals}
    add x16, x16, :lo12:{locals}
    mrs x17, tpidr_el1
    add x16, x16, x17, lsl {local_shift}
    ldr x16, [x16]
    mov x17, sp
    sub sp, x16, {frame}
    temporaries stp
    save_the_rest
    mov x1, x17
    save_special
    mrs x0, esr_el1
    mov x1, sp
    bl {kernel_exception}
    restore_special
    temporaries ldp
    mov sp, x17
    eret
.purgem pair
.purgem temporaries
.purgem save_the_rest
.purgem save_special
.purgem restore_special
.purgem come_from_user
.purgem return_to_user
.purgem vectors_to
