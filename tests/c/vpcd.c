#define _POSIX_C_SOURCE 200809L
#include "vpcd.h"

#include <arpa/inet.h>
#include <bcast.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum { PATIENCE_MS = 20000 };

static bool is_readable(int socket) {
    struct pollfd wanted = {.fd = socket, .events = POLLIN};
    return poll(&wanted, 1, PATIENCE_MS) == 1;
}

int vpcd_wait_for_card(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;
    int card = -1, listener = socket(AF_INET, SOCK_STREAM, 0);
    if (listener < 0) {
        return -1;
    }
    if (bind(listener, (struct sockaddr *)&address, size) == 0 && listen(listener, 1) == 0 &&
        getsockname(listener, (struct sockaddr *)&address, &size) == 0) {
        printf("127.0.0.1:%d\n", ntohs(address.sin_port));
        fflush(stdout);
        card = is_readable(listener) ? accept(listener, NULL, NULL) : -1;
    }
    close(listener);
    return card;
}

static bool receive(int card, uint8_t *bytes, size_t length) {
    return is_readable(card) && recv(card, bytes, length, MSG_WAITALL) == (ssize_t)length;
}

/* Each message is a two-byte length and its bytes. */
int32_t vpcd_transmit(void *context, const uint8_t *command, size_t command_length, uint8_t *response,
                      size_t *response_length) {
    int card = *(const int *)context;
    uint8_t message[2 + BCAST_MAX_COMMAND] = {(uint8_t)(command_length >> 8), (uint8_t)command_length};
    memcpy(message + 2, command, command_length);
    bool sent = send(card, message, 2 + command_length, MSG_NOSIGNAL) == (ssize_t)(2 + command_length);
    /* The command may have held a PIN. */
    for (volatile uint8_t *byte = message; byte < message + sizeof message; byte++) {
        *byte = 0;
    }
    if (!sent || !receive(card, message, 2)) {
        return BCAST_ERR_CARD_REMOVED;
    }
    *response_length = (size_t)message[0] << 8 | message[1];
    if (*response_length > BCAST_MAX_RESPONSE) {
        return BCAST_ERR_CARD_DRIVER;
    }
    return receive(card, response, *response_length) ? BCAST_OK : BCAST_ERR_CARD_REMOVED;
}
