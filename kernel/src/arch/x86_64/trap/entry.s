// Every way into the kernel after boot.

.text
.balign 16
.global system_call_entry
// rcx and r11 hold the user's rip and flags. The Rust side preserves rbx and rbp.
system_call_entry:
    swapgs
    mov gs:[{user_stack}], rsp
    mov rsp, gs:[{kernel_stack}]
    push qword ptr gs:[{user_stack}]
    .irp register, rcx, r11, r15, r14, r13, r12, r9, r8, r10, rdx, rsi, rdi
    push \register
    .endr
    mov rdi, rsp
    // Without a branch, so that no CPU speculates beyond the table.
    mov esi, {last_system_call}
    cmp rax, rsi
    cmovb esi, eax
    call [{system_calls} + 8 * rsi]
    .irp register, rdi, rsi, rdx, r10, r8, r9, r12, r13, r14, r15, r11, rcx, rsp
    pop \register
    .endr
    swapgs
    sysretq

// A stub of 16 bytes for each vector.
.balign 16
.global trap_stubs
trap_stubs:
.set vector, 0
.rept 256
    .if vector == 1
    jmp debug_entry
    .elseif vector < 32
    // Those without an error code get one, so that all frames are alike.
    .if ((1 << vector) & 0x60227d00) == 0
    push 0
    .endif
    push vector
    jmp exception_entry
    .elseif vector >= {first_device} && vector < {timer}
    push vector - {first_device}
    jmp device_entry
    .elseif vector == {timer}
    push vector
    jmp timer_entry
    .elseif vector < {kick}
    push vector
    jmp other_entry
    .elseif vector < {spurious}
    jmp kick_entry
    .else
    jmp spurious_entry
    .endif
    .set vector, vector + 1
    .balign 16
.endr

// These two also arrive while a CPU halts in a spinlock, and must not enter the kernel proper.
kick_entry:
    cmp byte ptr [rip + {is_x2apic}], 0
    jne 1f
    mov dword ptr [{end_of_interrupt}], 0
    iretq
1:
    .irp register, rax, rcx, rdx
    push \register
    .endr
    mov ecx, {end_of_interrupt_msr}
    xor eax, eax
    xor edx, edx
    wrmsr
    .irp register, rdx, rcx, rax
    pop \register
    .endr
    iretq
spurious_entry:
.if {is_smp}
    lock
.endif
    inc qword ptr [rip + {spurious_count}]
    iretq

// Calls `handler` with what the stub has pushed, and the interrupted code segment.
.macro interrupt_entry handler
    test byte ptr [rsp + 16], 3
    jz 1f
    swapgs
1:
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
    push \register
    .endr
    // Clears the direction flag, and the one that suspends SMAP.
    push 2
    popfq
    mov edi, [rsp + 72]
    mov esi, [rsp + 88]
    push rax
    call \handler
    .irp register, rax, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
    pop \register
    .endr
    add rsp, 8
    test byte ptr [rsp + 8], 3
    jz 1f
    swapgs
1:
    iretq
.endm

device_entry:
    interrupt_entry {device_interrupt}
timer_entry:
    interrupt_entry {timer_interrupt}
other_entry:
    interrupt_entry {other_interrupt}

// `mov ss` can postpone a user's single step until after `syscall`: that one is ignored. One in
// ring 3 ends the process, which may sleep, so it moves to the thread's stack.
debug_entry:
    test byte ptr [rsp + 8], 3
    jnz 1f
    iretq
1:
    mov rax, rsp
    swapgs
    mov rsp, gs:[{kernel_stack}]
    swapgs
    and rsp, -16
    .irp offset, 32, 24, 16, 8, 0
    push qword ptr [rax + \offset]
    .endr
    push 0
    push 1

// An NMI can arrive on either side of a `swapgs`, so this asks the CPU whose GS is loaded.
exception_entry:
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rdx, rcx, rbx, rax
    push \register
    .endr
    push 2
    popfq
    mov ecx, {gs_base}
    rdmsr
    mov ebx, edx
    test ebx, ebx
    js 1f
    swapgs
1:
    mov rdi, rsp
    call {exception}
    test ebx, ebx
    js 1f
    swapgs
1:
    .irp register, rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
    pop \register
    .endr
    add rsp, 16
    iretq
