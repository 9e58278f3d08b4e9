// `memcpy` and `memset`, in place of the compiler's own, which move one word in each round of their
// loops. They may access a misaligned word, which the CPU allows in RAM but not in device memory.
//
// In both, x5 is the next byte to write. x2 counts the bytes that are left after the current block.

.pushsection .text.pawl_memory, "ax"
.balign 4
.globl memcpy, memset

memcpy:
    mov x5, x0
    subs x2, x2, 64
    b.lo 3f
2:  .rept 4
    ldp x3, x4, [x1], 16
    stp x3, x4, [x5], 16
    .endr
    subs x2, x2, 64
    b.hs 2b
3:  adds x2, x2, 64 - 8
    b.lo 5f
4:  ldr x3, [x1], 8
    str x3, [x5], 8
    subs x2, x2, 8
    b.hs 4b
5:  adds x2, x2, 8
    b.eq 7f
6:  ldrb w3, [x1], 1
    strb w3, [x5], 1
    subs x2, x2, 1
    b.ne 6b
7:  ret

memset:
    mov x5, x0
    and x1, x1, 255
    mov x3, 0x0101010101010101
    mul x1, x1, x3
    subs x2, x2, 64
    b.lo 3f
2:  .rept 4
    stp x1, x1, [x5], 16
    .endr
    subs x2, x2, 64
    b.hs 2b
3:  adds x2, x2, 64 - 8
    b.lo 5f
4:  str x1, [x5], 8
    subs x2, x2, 8
    b.hs 4b
5:  adds x2, x2, 8
    b.eq 7f
6:  strb w1, [x5], 1
    subs x2, x2, 1
    b.ne 6b
7:  ret
.popsection
