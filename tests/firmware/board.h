/* What the example needs of its board. Under qemu, the console and the "tuner" are Arm semihosting. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

void print(const char *text);
void print_figure(const char *name, size_t value);
_Noreturn void fail(const char *why);

/* Reads a whole file, and returns its length. */
size_t read_file(const char *path, uint8_t *buffer, size_t capacity);
/* Whether a file's last bytes are these. */
bool file_ends_with(const char *path, const uint8_t *bytes, size_t length);

/* The highest that the heap has reached, with its gaps. */
size_t heap_peak(void);
size_t heap_in_use(void);

#endif
