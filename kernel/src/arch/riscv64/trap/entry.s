// Every way into the kernel after boot. A frame is a `Registers`, whose first ten words are the slots of
// a system call. In user mode `sscratch` holds the kernel's `tp`, and in the kernel it is zero.

.option push
.option arch, rv64imac
.macro each operation, first, registers:vararg
    .set place, 8 * \first
    .irp register, \registers
    \operation \register, place(sp)
    .set place, place + 8
    .endr
.endm
.macro kept_by_system_calls operation
    each \operation, 0, a0, a1, a2, a3, a4, a5, a6, a7, t1, t2
    each \operation, 15, ra
.endm
.macro lost_in_system_calls operation
    each \operation, 10, t0, t3, t4, t5, t6
.endm
.macro temporaries operation
    kept_by_system_calls \operation
    lost_in_system_calls \operation
.endm
// Resumes the thread at a0.
.macro return_to_user
    csrw sepc, a0
    li a0, {spp}
    csrc sstatus, a0
    csrw sscratch, tp
    kept_by_system_calls ld
    each ld, 16, gp, tp, sp
    sret
.endm
.macro saved operation
    each \operation, 21, s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11
.endm
// A reservation that the interrupted code holds may be stale by now, and `sret` need not end it.
.macro end_reservation
    ld a0, (sp)
    sc.d zero, a0, (sp)
.endm

.text
.balign 4
.global trap_entry
trap_entry:
    csrrw tp, sscratch, tp
    beqz tp, from_kernel
    sd sp, {scratch}(tp)
    ld sp, {kernel_stack}(tp)
    kept_by_system_calls sd
    csrrw a0, sscratch, zero
    ld a1, {scratch}(tp)
    csrr a2, sepc
    each sd, 16, gp, a0, a1, a2
    li gp, {counter_in_user_mode}
    csrr a0, scause
    addi a1, a0, -8
    bnez a1, other_from_user

    // The mask keeps even a CPU that speculates within the table.
    andi a1, t0, {last_system_call}
    bne a1, t0, beyond_the_table
dispatch:
    slli a1, a1, 3
1:  auipc a2, %pcrel_hi({system_calls})
    add a2, a2, a1
    ld a2, %pcrel_lo(1b)(a2)
    mv a0, sp
    mv a1, t0
    jalr a2
    mv t0, a0
    // The thread must not see what the kernel has left in these.
    .irp register, t3, t4, t5, t6
    li \register, 0
    .endr
    each ld, 19, a0
    addi a0, a0, 4
    return_to_user
beyond_the_table:
    li a1, {last_system_call}
    j dispatch

other_from_user:
    lost_in_system_calls sd
    bgez a0, 1f
    li a1, 1
    call {interrupt}
    j 2f
1:  saved sd
    mv a1, sp
    call {user_exception}
2:  end_reservation
    lost_in_system_calls ld
    each ld, 19, a0
    return_to_user

// An exception may be an overflow of the stack, so it moves to the CPU's emergency stack. Its handler
// never switches threads.
from_kernel:
    csrrw tp, sscratch, zero
    sd sp, {scratch}(tp)
    csrr sp, scause
    bgez sp, kernel_exception
    // The hart may have cached that the frame's page is absent. That fault would overwrite these three.
    sd sp, {interrupted}(tp)
    csrr sp, sepc
    sd sp, {interrupted} + 8(tp)
    // The handler and other threads must not inherit the right to touch user memory.
    li sp, {sum}
    csrrc sp, sstatus, sp
    sd sp, {interrupted} + 16(tp)
    ld sp, {scratch}(tp)
    addi sp, sp, -{frame}
    temporaries sd
    ld a0, {interrupted} + 8(tp)
    ld a1, {interrupted} + 16(tp)
    each sd, 19, a0, a1
    ld a0, {interrupted}(tp)
    li a1, 0
    call {interrupt}
    end_reservation
    each ld, 19, a0, a1
    csrw sepc, a0
    // The rest of `sstatus` is as the switch to this thread has left it.
    li a0, {sum} | {spp} | {spie}
    and a1, a1, a0
    csrs sstatus, a1
    temporaries ld
    addi sp, sp, {frame}
    sret

kernel_exception:
    ld sp, {emergency_stack}(tp)
    addi sp, sp, -{frame}
    temporaries sd
    ld a1, {scratch}(tp)
    csrr a2, sepc
    csrr a3, sstatus
    each sd, 16, gp, tp, a1, a2, a3
    saved sd
    csrr a0, scause
    mv a1, sp
    call {kernel_exception}
    each ld, 19, a0
    csrw sepc, a0
    temporaries ld
    each ld, 18, sp
    sret
.purgem each
.purgem kept_by_system_calls
.purgem lost_in_system_calls
.purgem temporaries
.purgem return_to_user
.purgem saved
.purgem end_reservation
.option pop
