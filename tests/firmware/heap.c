/* A first-fit heap for the library. It needs no headers on blocks, since bcast_platform_free() is told the size. */
#include "board.h"

#include <bcast_platform.h>

/* A free block, in a list by address. Its size is also the unit and the alignment of all blocks. */
struct gap {
    struct gap *next;
    size_t units;
};

extern struct gap heap_start[], stack_limit[];

static struct gap *gaps;
static size_t units_reached, units_in_use;

static size_t units_for(size_t size) { return (size - 1) / sizeof(struct gap) + 1; }

void *bcast_platform_alloc(size_t size, size_t alignment) {
    if (units_reached == 0) {
        gaps = heap_start;
        *gaps = (struct gap){NULL, ((uintptr_t)stack_limit - (uintptr_t)heap_start) / sizeof(struct gap)};
    }
    size_t units = units_for(size);
    struct gap **link = &gaps;
    while (*link != NULL && (*link)->units < units) {
        link = &(*link)->next;
    }
    struct gap *block = *link;
    if (block == NULL || alignment > sizeof(struct gap)) {
        return NULL;
    }
    *link = block->next;
    if (block->units > units) {
        block[units] = (struct gap){block->next, block->units - units};
        *link = &block[units];
    }
    size_t end = (size_t)(block - heap_start) + units;
    units_reached = end > units_reached ? end : units_reached;
    units_in_use += units;
    return block;
}

static void join_with_next(struct gap *gap) {
    if (gap != NULL && gap->next != NULL && gap + gap->units == gap->next) {
        *gap = (struct gap){gap->next->next, gap->units + gap->next->units};
    }
}

void bcast_platform_free(void *memory, size_t size) {
    struct gap *block = memory, *before = NULL, **link = &gaps;
    while (*link != NULL && *link < block) {
        before = *link;
        link = &before->next;
    }
    *block = (struct gap){*link, units_for(size)};
    *link = block;
    units_in_use -= block->units;
    join_with_next(block);
    join_with_next(before);
}

size_t heap_peak(void) { return units_reached * sizeof(struct gap); }

size_t heap_in_use(void) { return units_in_use * sizeof(struct gap); }
