/* A Cortex-M4 as qemu's mps2-an386 has it. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 256K
    RAM (rw)   : ORIGIN = 0x20000000, LENGTH = 64K
    MEDIA (rw) : ORIGIN = 0x20100000, LENGTH = 256K
}

ENTRY(reset)

SECTIONS {
    .text : {
        LONG(stack_top)
        KEEP(*(.vectors))
        *(.text .text.*)
        *(.rodata .rodata.*)
        . = ALIGN(4);
    } > FLASH

    .data : {
        data_start = .;
        *(.data .data.*)
        . = ALIGN(4);
    } > RAM AT > FLASH
    data_image = LOADADDR(.data);
    data_size = SIZEOF(.data);

    .bss (NOLOAD) : {
        bss_start = .;
        *(.bss .bss.* COMMON)
        . = ALIGN(8);
    } > RAM

    /* The heap grows up from here, and the stack down from the top. Each has half of RAM. */
    heap_start = .;
    stack_limit = ORIGIN(RAM) + LENGTH(RAM) / 2;
    stack_top = ORIGIN(RAM) + LENGTH(RAM);

    .media (NOLOAD) : { *(.media) } > MEDIA

    /* Nothing unwinds. */
    /DISCARD/ : { *(.ARM.exidx* .ARM.extab*) }
}
