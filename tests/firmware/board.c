/* Start-up, semihosting, and the measurement of RAM. */
#include "board.h"

#include <bcast_platform.h>
#include <string.h>

enum { SYS_OPEN = 0x01, SYS_CLOSE = 0x02, SYS_WRITE0 = 0x04, SYS_READ = 0x06, SYS_SEEK = 0x0A, SYS_FLEN = 0x0C };
enum { SYS_EXIT = 0x18, EXIT_SUCCEEDED = 0x20026, EXIT_FAILED = 0x20023, READ_BINARY = 1 };

#define UNUSED_STACK 0xA5C3E187u
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88u)

extern uint8_t data_start[], data_image[], data_size[], bss_start[], heap_start[];
extern uint32_t stack_limit[], stack_top[];

int main(void);
void reset(void);

static uintptr_t semihost(uintptr_t operation, uintptr_t argument) {
    register uintptr_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uintptr_t on_file(uintptr_t operation, uintptr_t first, uintptr_t second, uintptr_t third) {
    const uintptr_t arguments[] = {first, second, third};
    return semihost(operation, (uintptr_t)arguments);
}

static _Noreturn void stop(uintptr_t how) {
    for (;;) {
        semihost(SYS_EXIT, how);
    }
}

void print(const char *text) { semihost(SYS_WRITE0, (uintptr_t)text); }

void print_figure(const char *name, size_t value) {
    char digits[13] = {[11] = '\n'};
    size_t first = 11;
    do {
        digits[--first] = (char)('0' + value % 10);
        value /= 10;
    } while (value > 0);
    digits[--first] = ' ';
    print(name);
    print(&digits[first]);
}

_Noreturn void fail(const char *why) {
    print("failed: ");
    print(why);
    print("\n");
    stop(EXIT_FAILED);
}

static uintptr_t open_file(const char *path, size_t *length) {
    uintptr_t file = on_file(SYS_OPEN, (uintptr_t)path, READ_BINARY, strlen(path));
    if (file == UINTPTR_MAX) {
        fail(path);
    }
    *length = on_file(SYS_FLEN, file, 0, 0);
    return file;
}

size_t read_file(const char *path, uint8_t *buffer, size_t capacity) {
    size_t length;
    uintptr_t file = open_file(path, &length);
    if (length > capacity || on_file(SYS_READ, file, (uintptr_t)buffer, length) != 0) {
        fail(path);
    }
    on_file(SYS_CLOSE, file, 0, 0);
    return length;
}

bool file_ends_with(const char *path, const uint8_t *bytes, size_t length) {
    size_t size;
    uintptr_t file = open_file(path, &size);
    bool same = size >= length && on_file(SYS_SEEK, file, size - length, 0) == 0;
    uint8_t part[64] = {0};
    for (size_t at = 0; same && at < length; at += sizeof part) {
        size_t count = length - at < sizeof part ? length - at : sizeof part;
        same = on_file(SYS_READ, file, (uintptr_t)part, count) == 0 && memcmp(part, bytes + at, count) == 0;
    }
    on_file(SYS_CLOSE, file, 0, 0);
    return same;
}

void bcast_platform_panic(void) { fail("the library is out of memory, or has a bug"); }

static void fault(void) { fail("processor fault"); }

static void paint_stack(void) {
    uintptr_t in_use;
    __asm__ volatile("mov %0, sp" : "=r"(in_use));
    for (volatile uint32_t *word = stack_limit; (uintptr_t)word < in_use; word++) {
        *word = UNUSED_STACK;
    }
}

static size_t stack_peak(void) {
    const volatile uint32_t *word = stack_limit;
    while (*word == UNUSED_STACK) {
        word++;
    }
    return (uintptr_t)stack_top - (uintptr_t)word;
}

void reset(void) {
    /* The hard-float ABI lets the compiler use the FPU's registers anywhere. */
    COPROCESSOR_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\n isb");
    memcpy(data_start, data_image, (uintptr_t)data_size);
    memset(bss_start, 0, (uintptr_t)heap_start - (uintptr_t)bss_start);
    paint_stack();
    int status = main();
    print_figure("static", (uintptr_t)heap_start - (uintptr_t)data_start);
    print_figure("heap", heap_peak());
    print_figure("stack", stack_peak());
    stop(status == 0 ? EXIT_SUCCEEDED : EXIT_FAILED);
}

/* Reset, NMI, and the hard fault that all others become. The linker puts the stack's top before them. */
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {reset, fault, fault};
