/* The boot code runs at its physical address. The rest is linked into the top 2 GiB. */
KERNEL_BASE = 0xffffffff80000000;
ENTRY(multiboot_entry)

PHDRS {
    boot PT_LOAD FLAGS(5);
    note PT_NOTE FLAGS(4);
    boot_data PT_LOAD FLAGS(6);
    text PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data PT_LOAD FLAGS(6);
}

SECTIONS {
    . = 2M;
    image_start = . + KERNEL_BASE;
    .boot : { KEEP(*(.boot.header)) KEEP(*(.boot.text)) } :boot
    .note.pvh : { KEEP(*(.note.pvh)) } :boot :note
    .boot.data : ALIGN(4K) { KEEP(*(.boot.data)) } :boot_data

    . = ALIGN(4K) + KERNEL_BASE;
    .text : AT(ADDR(.text) - KERNEL_BASE) {
        text_start = .;
        *(.text .text.*)
    } :text
    .rodata ALIGN(4K) : AT(ADDR(.rodata) - KERNEL_BASE) {
        rodata_start = .;
        *(.rodata .rodata.* .data.rel.ro .data.rel.ro.* .got)
    } :rodata
    .data ALIGN(4K) : AT(ADDR(.data) - KERNEL_BASE) {
        data_start = .;
        *(.data .data.*)
    } :data
    .bss : AT(ADDR(.bss) - KERNEL_BASE) {
        *(.bss .bss.*)
        . = ALIGN(4K);
        /* An unmapped page guards the boot CPU's first stack. */
        data_end = .;
        . += 4K;
        boot_stack_bottom = .;
        . += 32K;
        image_end = .;
    } :data

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
