/* The kernel is loaded as a flat image, and maps itself to this address. */
ENTRY(image_start)

PHDRS {
    text PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data PT_LOAD FLAGS(6);
}

SECTIONS {
    . = 0xffffffff80000000;
    .text : {
        image_start = .;
        text_start = .;
        KEEP(*(.boot.text))
        *(.text .text.*)
    } :text
    .rodata ALIGN(4K) : {
        rodata_start = .;
        *(.rodata .rodata.* .srodata .srodata.* .data.rel.ro .data.rel.ro.* .got)
    } :rodata
    .data ALIGN(4K) : {
        data_start = .;
        KEEP(*(.boot.data))
        *(.data .data.* .sdata .sdata.*)
    } :data
    .bss ALIGN(16) : {
        bss_start = .;
        *(.bss .bss.* .sbss .sbss.*)
        . = ALIGN(4K);
        /* An unmapped page guards the boot CPU's first stack. */
        data_end = .;
        . += 4K;
        boot_stack_bottom = .;
        . += 128K;
        image_end = .;
    } :data
    image_size = ABSOLUTE(image_end - image_start);

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
