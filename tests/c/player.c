/*
 * Plays one Representation of a protected service through a card, with a blocking terminal.
 *
 *     player OUTPUT FILE...
 *
 * It prints the address that `bcast sim card --vpcd` must connect to. Then it takes the files in order: an LTKM
 * if its path holds "ltkm/", an STKM if it holds "stkm/", and otherwise a segment, whose clear bytes go to OUTPUT.
 * The card's PIN comes from BCAST_PIN. The exit status is the hundreds of the first failure's code.
 */
#define _POSIX_C_SOURCE 200809L
#include "vpcd.h"

#include <bcast.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static uint64_t now_ms(void) {
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

static bool ask_pin(void *context, uint32_t kind, int32_t tries_left, char *pin) {
    (void)context, (void)tries_left;
    const char *digits = getenv(kind == BCAST_PIN_CARD ? "BCAST_PIN" : "BCAST_PARENTAL_PIN");
    return digits != NULL && snprintf(pin, BCAST_PIN_SIZE, "%s", digits) < BCAST_PIN_SIZE;
}

static uint8_t *read_file(const char *path, size_t *length) {
    FILE *file = fopen(path, "rb");
    if (file == NULL) {
        return NULL;
    }
    long size = fseek(file, 0, SEEK_END) == 0 ? ftell(file) : -1;
    uint8_t *bytes = size >= 0 ? malloc((size_t)size + 1) : NULL;
    rewind(file);
    *length = (size_t)size;
    if (bytes != NULL && fread(bytes, 1, *length, file) != *length) {
        free(bytes);
        bytes = NULL;
    }
    fclose(file);
    return bytes;
}

/* Returns the exit status. */
static int play(bcast_terminal *terminal, bcast_stream *stream, const char *path, FILE *output) {
    size_t length;
    uint8_t *bytes = read_file(path, &length);
    if (bytes == NULL) {
        perror(path);
        return 1;
    }
    bcast_clear clear = {.struct_size = sizeof clear};
    bcast_status status;
    if (strstr(path, "ltkm/") != NULL) {
        status = bcast_terminal_push_ltkm(terminal, now_ms(), bytes, length);
    } else if (strstr(path, "stkm/") != NULL) {
        status = bcast_terminal_push_stkm(terminal, now_ms(), bytes, length, BCAST_STKM_GIVEN, NULL);
    } else {
        status = bcast_stream_decrypt(stream, now_ms(), bytes, length, 0, &clear);
    }
    bool written = fwrite(bytes + clear.offset, 1, clear.length, output) == clear.length;
    free(bytes);
    if (status != BCAST_OK) {
        char reason[256];
        bcast_terminal_reason(terminal, reason, sizeof reason, NULL);
        fprintf(stderr, "%s: %s: %s\n", path, bcast_status_name(status), reason);
        return status < 100 ? 1 : status / 100;
    }
    return written ? 0 : 1;
}

static int play_all(int card, char **paths, FILE *output) {
    bcast_terminal_config config = {
        .struct_size = sizeof config, .context = &card, .transmit = vpcd_transmit, .ask_pin = ask_pin};
    /* The output is a file, so content that may only be rendered is refused. */
    bcast_stream_config to_file = {.struct_size = sizeof to_file, .output = BCAST_OUTPUT_EXPORT};
    bcast_terminal *terminal = NULL;
    bcast_stream *stream = NULL;
    int result = bcast_terminal_new(&config, &terminal) != BCAST_OK ||
                 bcast_stream_new(terminal, &to_file, &stream) != BCAST_OK;
    for (; result == 0 && *paths != NULL; paths++) {
        result = play(terminal, stream, *paths, output);
    }
    bcast_stream_free(stream);
    bcast_terminal_free(terminal);
    return result;
}

int main(int argc, char **argv) {
    if (argc < 3) {
        fprintf(stderr, "usage: player OUTPUT FILE...\n");
        return 2;
    }
    int card = vpcd_wait_for_card();
    if (card < 0) {
        fprintf(stderr, "no card came\n");
        return 5;
    }
    FILE *output = fopen(argv[1], "wb");
    int result = output != NULL ? play_all(card, &argv[2], output) : 1;
    if (output == NULL || fclose(output) != 0) {
        perror(argv[1]);
        result = 1;
    }
    close(card);
    return result;
}
