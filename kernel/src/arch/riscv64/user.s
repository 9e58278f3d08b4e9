// The only instructions that touch user memory, which the hart allows while `sstatus.SUM` is set. Each
// function returns a value in a0, and in a1 whether it has failed.

.option push
.option arch, rv64imac
.macro allow
    li t6, {sum}
    csrs sstatus, t6
.endm
.macro finish failed
    li a1, \failed
    csrc sstatus, t6
    ret
.endm

// Copies blocks of `size` bytes while so many are left. a2 is the end of the source.
.macro blocks size, load, store, offsets:vararg
    addi t1, a2, -\size
    bgtu a1, t1, 2f
1:
    .irp offset, \offsets
    \load t0, \offset(a1)
    \store t0, \offset(a0)
    .endr
    addi a1, a1, \size
    addi a0, a0, \size
    bleu a1, t1, 1b
2:
.endm

// If the word is not as expected, its own value is stored. That fails on a page that is read-only.
.macro compare_exchange width
    allow
    mv t0, a0
    li t1, {attempts}
1:  lr.\width\().aqrl a0, (t0)
    mv t2, a0
    bne a0, a1, 2f
    mv t2, a2
2:  sc.\width\().rl t2, t2, (t0)
    addi t1, t1, -1
    beqz t2, 3f
    bnez t1, 1b
    j user_access_failed
3:  fence rw, rw
    finish 0
.endm

.text
.global user_copy, user_load, user_compare_exchange, user_compare_exchange_pair, user_access_failed
user_copy:
    allow
    // No buffer lies so low, and subtracting a block's size from its end would wrap.
    sltiu t0, a1, 128
    bnez t0, user_access_failed
    add a2, a1, a2
    // Many harts leave a misaligned word to the firmware, which takes far longer than eight bytes.
    or t0, a0, a1
    andi t0, t0, 7
    bnez t0, 3f
    blocks 128, ld, sd, 0, 8, 16, 24, 32, 40, 48, 56, 64, 72, 80, 88, 96, 104, 112, 120
    blocks 8, ld, sd, 0
3:  blocks 8, lb, sb, 0, 1, 2, 3, 4, 5, 6, 7
    blocks 1, lb, sb, 0
    finish 0
user_load:
    allow
    fence rw, rw
    lw a0, (a0)
    fence r, rw
    finish 0
user_compare_exchange:
    compare_exchange w
user_compare_exchange_pair:
    compare_exchange d
user_access_failed:
    finish 1
.purgem allow
.purgem finish
.purgem blocks
.purgem compare_exchange
.option pop
