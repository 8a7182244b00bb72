/* A card reader for `bcast sim card`, which connects over TCP and speaks vsmartcard's protocol. */
#ifndef VPCD_H
#define VPCD_H

#include <stddef.h>
#include <stdint.h>

/* Listens on a free loopback port, prints its address, and waits for the card. Returns a socket, or -1. */
int vpcd_wait_for_card(void);

/* A bcast_transmit. `context` points to the socket. */
int32_t vpcd_transmit(void *context, const uint8_t *command, size_t command_length, uint8_t *response,
                      size_t *response_length);

#endif
