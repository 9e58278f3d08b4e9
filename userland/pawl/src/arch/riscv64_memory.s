// `memcpy` and `memset`, in place of the compiler's own, which move one word in each round of their
// loops. Many harts leave a misaligned word to the firmware, so every access here is aligned.
//
// In both, a3 is the next byte to write, a2 is the end, and a4 is the end of the last whole word.

.pushsection .text.pawl_memory, "ax"
.balign 4
.globl memcpy, memset

memcpy:
    mv a3, a0
    addi a5, a2, -8
    add a2, a0, a2
    andi a4, a2, -8
    bltz a5, .Lcopy_bytes
    andi a5, a3, 7
    beqz a5, 2f
1:  lb a5, (a1)
    sb a5, (a3)
    addi a1, a1, 1
    addi a3, a3, 1
    andi a5, a3, 7
    bnez a5, 1b
2:  andi a6, a1, 7
    bnez a6, .Lcopy_shifted
    addi a6, a4, -128
    bgtu a3, a6, 4f
3:  .irp at, 0, 8, 16, 24, 32, 40, 48, 56, 64, 72, 80, 88, 96, 104, 112, 120
    ld a5, \at(a1)
    sd a5, \at(a3)
    .endr
    addi a1, a1, 128
    addi a3, a3, 128
    bleu a3, a6, 3b
4:  beq a3, a4, .Lcopy_bytes
5:  ld a5, (a1)
    sd a5, (a3)
    addi a1, a1, 8
    addi a3, a3, 8
    bne a3, a4, 5b
.Lcopy_bytes:
    beq a3, a2, 2f
1:  lb a5, (a1)
    sb a5, (a3)
    addi a1, a1, 1
    addi a3, a3, 1
    bne a3, a2, 1b
2:  ret

// The source begins a6 bytes into a word, so each word is put together from two. Each of those holds a
// byte of the source, and so lies in one of its pages.
.macro shifted_word at
    srl a7, a5, t0
    ld a5, \at + 8(a1)
    sll t2, a5, t1
    or a7, a7, t2
    sd a7, \at(a3)
.endm
.Lcopy_shifted:
    sub a1, a1, a6
    slli t0, a6, 3
    neg t1, t0
    ld a5, (a1)
    addi t3, a4, -64
    bgtu a3, t3, 2f
1:  .irp at, 0, 8, 16, 24, 32, 40, 48, 56
    shifted_word \at
    .endr
    addi a1, a1, 64
    addi a3, a3, 64
    bleu a3, t3, 1b
2:  beq a3, a4, 4f
3:  shifted_word 0
    addi a1, a1, 8
    addi a3, a3, 8
    bne a3, a4, 3b
4:  add a1, a1, a6
    j .Lcopy_bytes
.purgem shifted_word

memset:
    mv a3, a0
    addi a5, a2, -8
    add a2, a0, a2
    andi a4, a2, -8
    bltz a5, 6f
    andi a1, a1, 255
    .irp bits, 8, 16, 32
    slli a5, a1, \bits
    or a1, a1, a5
    .endr
    andi a5, a3, 7
    beqz a5, 2f
1:  sb a1, (a3)
    addi a3, a3, 1
    andi a5, a3, 7
    bnez a5, 1b
2:  addi a6, a4, -128
    bgtu a3, a6, 4f
3:  .irp at, 0, 8, 16, 24, 32, 40, 48, 56, 64, 72, 80, 88, 96, 104, 112, 120
    sd a1, \at(a3)
    .endr
    addi a3, a3, 128
    bleu a3, a6, 3b
4:  beq a3, a4, 6f
5:  sd a1, (a3)
    addi a3, a3, 8
    bne a3, a4, 5b
6:  beq a3, a2, 8f
7:  sb a1, (a3)
    addi a3, a3, 1
    bne a3, a2, 7b
8:  ret
.popsection
