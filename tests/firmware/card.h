/* A scripted BCAST USIM that speaks T=1 and has the PIN 4711. It fails the run on any command out of its script. */
#ifndef CARD_H
#define CARD_H

#include <stddef.h>
#include <stdint.h>

/* The next key message must be this one. The card answers an STKM with `tek`; an LTKM has none. Both are borrowed. */
void card_expect(const uint8_t *message, size_t length, const uint8_t *tek);

/* Returns the response's length. */
size_t card_exchange(const uint8_t *command, size_t length, uint8_t *response);

#endif
