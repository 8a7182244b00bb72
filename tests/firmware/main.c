/*
 * A handheld on a Cortex-M4: plays eight seconds of video and audio, with a new key each second, from a card that it
 * drives without blocking. Each fragment's samples are then compared with the clear original's.
 *
 * It reads `service/` from `bcast sim protect --rotate 1`, the original in `clear/`, and the card's answers in `teks`.
 */
#include "board.h"
#include "card.h"

#include <bcast.h>
#include <string.h>

enum { SEGMENTS = 8, TRACKS = 2 };

__attribute__((section(".media"))) static uint8_t media[128 * 1024];
static bcast_terminal *terminal;
static uint64_t now_ms;
static unsigned ltkms_taken;

static void check(bcast_status status) {
    if (status != BCAST_OK) {
#ifdef WITH_REASONS
        char reason[200];
        bcast_terminal_reason(terminal, reason, sizeof reason, NULL);
        print(reason);
        print("\n");
#endif
        print_figure("status", (size_t)status);
        fail("a call did not succeed");
    }
}

/* In a real device, each turn of this loop is an event: the UART has finished, or the viewer has typed. */
static void drive_card(void) {
    bcast_card_request request = {.struct_size = sizeof request};
    for (;;) {
        check(bcast_card_poll(terminal, now_ms, &request));
        if (request.action == BCAST_ACTION_TRANSMIT) {
            uint8_t response[BCAST_MAX_RESPONSE];
            size_t length = card_exchange(request.command, request.command_length, response);
            check(bcast_card_respond(terminal, now_ms, response, length));
        } else if (request.action == BCAST_ACTION_ASK_PIN) {
            check(bcast_card_supply_pin(terminal, now_ms, "4711"));
        } else {
            return;
        }
    }
}

static void ltkm_done(void *context, bcast_status status, const uint8_t *reply, size_t reply_length) {
    (void)context, (void)reply, (void)reply_length;
    ltkms_taken += status == BCAST_OK;
}

/* A file's name, with `number` in place of the '#'. It lasts until the next call. */
static const char *numbered(const char *pattern, unsigned number) {
    static char path[32];
    size_t at = 0;
    do {
        path[at] = pattern[at] == '#' ? (char)('0' + number) : pattern[at];
    } while (pattern[at++] != '\0');
    return path;
}

static size_t decrypt(bcast_stream *stream, const char *path) {
    size_t length = read_file(path, media, sizeof media);
    bcast_clear clear = {.struct_size = sizeof clear};
    bcast_status status = bcast_stream_decrypt(stream, now_ms, media, length, 0, &clear);
    if (status == BCAST_PENDING) {
        drive_card();
        status = bcast_stream_decrypt(stream, now_ms, media, length, 0, &clear);
    }
    check(status);
    return clear.length;
}

/* Where the 'mdat' box starts. It is the segment's last. */
static size_t find_samples(size_t length) {
    for (size_t at = 0; at + 8 < length; at++) {
        size_t size = (size_t)media[at + 1] << 16 | (size_t)media[at + 2] << 8 | media[at + 3];
        if (size == length - at && memcmp(&media[at + 4], "mdat", 4) == 0) {
            return at;
        }
    }
    fail("the segment has no samples");
}

static void expect_refusal(bcast_stream *stream, const char *path, bcast_status expected) {
    bcast_clear clear = {.struct_size = sizeof clear};
    bcast_failure failure = {.struct_size = sizeof failure};
    bcast_status status = bcast_stream_decrypt(stream, now_ms, media, read_file(path, media, sizeof media), 0, &clear);
    check(bcast_terminal_failure(terminal, &failure));
    if (status != expected || failure.status != expected) {
        fail("a segment was not refused as it should be");
    }
}

int main(void) {
    static const struct {
        const char *init, *protected_segment, *clear_segment;
    } tracks[TRACKS] = {
        {"service/video-init.mp4", "service/video-#.m4s", "clear/video-#.m4s"},
        {"service/audio-init.mp4", "service/audio-#.m4s", "clear/audio-#.m4s"},
    };
    static const bcast_terminal_config config = {
        .struct_size = sizeof config, .card_protocol = BCAST_CARD_T1, .ltkm_done = ltkm_done};
    static const bcast_stream_config to_screen = {.struct_size = sizeof to_screen, .output = BCAST_OUTPUT_RENDERER};
    static uint8_t message[224], teks[SEGMENTS][16];
    bcast_stream *streams[TRACKS];

    read_file("teks", (uint8_t *)teks, sizeof teks);
    check(bcast_terminal_new(&config, &terminal));
    for (unsigned track = 0; track < TRACKS; track++) {
        check(bcast_stream_new(terminal, &to_screen, &streams[track]));
        expect_refusal(streams[track], numbered(tracks[track].protected_segment, 1), BCAST_ERR_NO_INIT_SEGMENT);
        decrypt(streams[track], tracks[track].init);
    }

    /* The default build leaves these formats out, and must say so. */
    expect_refusal(streams[0], "dcf/video-1.m4s", BCAST_ERR_MEDIA_UNSUPPORTED);
    expect_refusal(streams[0], "unfragmented.mp4", BCAST_ERR_MEDIA_UNSUPPORTED);

    size_t length = read_file("service/ltkm/00001.mikey", message, sizeof message);
    card_expect(message, length, NULL);
    if (bcast_terminal_push_ltkm(terminal, now_ms, message, length) == BCAST_PENDING) {
        drive_card();
    }

    size_t compared = 0;
    for (unsigned segment = 1; segment <= SEGMENTS; segment++, now_ms += 1000) {
        length = read_file(numbered("service/stkm/0000#.mikey", segment), message, sizeof message);
        card_expect(message, length, teks[segment - 1]);
        check(bcast_terminal_push_stkm(terminal, now_ms, message, length, BCAST_STKM_BROADCAST, NULL));
        for (unsigned track = 0; track < TRACKS; track++) {
            size_t end = decrypt(streams[track], numbered(tracks[track].protected_segment, segment));
            size_t start = find_samples(end);
            if (!file_ends_with(numbered(tracks[track].clear_segment, segment), &media[start], end - start)) {
                fail("the decrypted samples are not the original ones");
            }
            compared += end - start;
        }
        check(bcast_terminal_tick(terminal, now_ms, NULL));
    }

    for (unsigned track = 0; track < TRACKS; track++) {
        bcast_stream_free(streams[track]);
    }
    bcast_terminal_free(terminal);
    print_figure("compared", compared);
    print_figure("leaked", heap_in_use());
    return ltkms_taken == 1 && heap_in_use() == 0 ? 0 : 1;
}
