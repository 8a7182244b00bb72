/*
 * What firmware supplies to a bare-metal build of bcast. A host build uses none of it.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * These run only inside a bcast call, on its thread. They need a lock only if several terminals run at once.
 */
#ifndef BCAST_PLATFORM_H
#define BCAST_PLATFORM_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/**
 * Returns `size` bytes (never 0) on a multiple of `alignment`, which is a power of two and at most 8 on 32-bit Arm.
 * They are the library's until it frees them. Returning NULL leads to bcast_platform_panic().
 */
void *bcast_platform_alloc(size_t size, size_t alignment);

/** Takes back what bcast_platform_alloc() gave for this `size`. */
void bcast_platform_free(void *memory, size_t size);

/** The heap is exhausted, or the library has a bug. Must not return: reset the device, or end the task. */
void bcast_platform_panic(void);

#ifdef __cplusplus
}
#endif

#endif
