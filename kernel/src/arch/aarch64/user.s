// The only instructions that touch user memory. A CPU with "privileged access never" (PAN) allows that
// only while they have switched it off. Each function returns a value in x0, and in x1 whether it has
// failed. None keeps anything in x16 or x17, which a fault overwrites.

.arch_extension pan
.macro allow
    adrp x15, {has_pan}
    ldrb w15, [x15, :lo12:{has_pan}]
    cbz w15, 9f
    msr pan, 0
9:
.endm
.macro finish failed
    mov x1, \failed
    cbz w15, 9f
    msr pan, 1
9:  ret
.endm

// If the word is not as expected, its own value is stored. That fails on a page that is read-only.
.macro compare_exchange r
    allow
    mov x3, x0
    mov w4, {attempts}
1:  ldaxr \r\()0, [x3]
    cmp \r\()0, \r\()1
    csel \r\()5, \r\()2, \r\()0, eq
    stlxr w6, \r\()5, [x3]
    cbz w6, 2f
    subs w4, w4, 1
    b.ne 1b
    b user_access_failed
2:  dmb ish
    finish 0
.endm

.text
.balign 4
.global user_copy, user_load, user_compare_exchange, user_compare_exchange_pair, user_access_failed
user_copy:
    allow
    subs x2, x2, 64
    b.lo 2f
1:  .rept 4
    ldp x3, x4, [x1], 16
    stp x3, x4, [x0], 16
    .endr
    subs x2, x2, 64
    b.hs 1b
2:  adds x2, x2, 64 - 8
    b.lo 4f
3:  ldr x3, [x1], 8
    str x3, [x0], 8
    subs x2, x2, 8
    b.hs 3b
4:  adds x2, x2, 8
    b.eq 6f
5:  ldrb w3, [x1], 1
    strb w3, [x0], 1
    subs x2, x2, 1
    b.ne 5b
6:  finish 0
user_load:
    allow
    dmb ish
    ldar w0, [x0]
    finish 0
user_compare_exchange:
    compare_exchange w
user_compare_exchange_pair:
    compare_exchange x
user_access_failed:
    finish 1
.purgem allow
.purgem finish
.purgem compare_exchange
