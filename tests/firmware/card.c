#include "card.h"

#include "board.h"

#include <string.h>

#define USIM "A0000000871002FF"
#define SELECT_USIM {"00A4040408" USIM "00", "6208 C606 900180 830101 9000"}

/* Commands and their responses, in hex. */
static const char *const discovery[][2] = {
    {"00A40004023F0000", "6200 9000"},                /* the master file */
    {"00A40004022FE200", "6204 8002000A 9000"},       /* EF_ICCID */
    {"00B000000A", "98001001000000000010 9000"},
    {"00A40004022F0000", "6207 8205 4221000C01 9000"}, /* EF_DIR, of one record */
    {"00B201040C", "610A 4F08" USIM "9000"},
    SELECT_USIM,
    {"00200001", "63C3"},                             /* VERIFY: three tries are left */
    {"0020000108 34373131FFFFFFFF", "9000"},
    SELECT_USIM,
    {"00A40004026F3800", "6204 8002000A 9000"},       /* EF_UST, with services 68, 69 and 75 */
    {"00B000000A", "00000000000000001804 9000"},
};

static size_t line;
static const uint8_t *expected, *expected_tek;
static size_t expected_length;

static size_t from_hex(const char *text, uint8_t *bytes) {
    size_t digits = 0;
    for (; *text != '\0'; text++) {
        if (*text != ' ') {
            int value = *text <= '9' ? *text - '0' : *text - 'A' + 10;
            bytes[digits / 2] = (uint8_t)(digits % 2 == 0 ? value << 4 : bytes[digits / 2] | value);
            digits++;
        }
    }
    return digits / 2;
}

static bool starts_with(const uint8_t *command, size_t length, const char *hex) {
    uint8_t start[16];
    size_t count = from_hex(hex, start);
    return length >= count && memcmp(command, start, count) == 0;
}

void card_expect(const uint8_t *message, size_t length, const uint8_t *tek) {
    expected = message;
    expected_length = length;
    expected_tek = tek;
}

size_t card_exchange(const uint8_t *command, size_t length, uint8_t *response) {
    if (line < sizeof discovery / sizeof *discovery && starts_with(command, length, discovery[line][0])) {
        return from_hex(discovery[line++][1], response);
    }
    /* AUTHENTICATE with the whole message, which the card takes only once. */
    if (starts_with(command, length, "00898085") && expected != NULL && length > expected_length &&
        memcmp(command + length - expected_length, expected, expected_length) == 0) {
        expected = NULL;
        return from_hex(expected_tek != NULL ? "62F3" : "9000", response);
    }
    /* The fetch of its answer. */
    if (starts_with(command, length, "0089A085") && expected == NULL && expected_tek != NULL) {
        size_t at = from_hex("7317 AE15 800100 8610", response);
        memcpy(response + at, expected_tek, 16);
        expected_tek = NULL;
        return at + 16 + from_hex("9000", response + at + 16);
    }
    print_figure("script line", line);
    fail("the card got a command that its script does not have");
}
