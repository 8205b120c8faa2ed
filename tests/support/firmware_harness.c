/* Runs the firmware in lock-step with a test. Each input line is hex to receive, or "!" to start.
 * Each output line tells what followed, in order: bytes sent in hex, and latches as <hex>. */
#include <stdio.h>

#include "irs_firmware.h"

void irs_hook_send(uint8_t byte) { printf("%02x", byte); }

void irs_hook_latch(const uint8_t *pattern) {
    printf("<");
    for (unsigned i = 0; i < IRS_PATTERN_BYTES; i++) printf("%02x", pattern[i]);
    printf(">");
}

static int value_of(int digit) { return digit <= '9' ? digit - '0' : digit - 'a' + 10; }

int main(void) {
    for (int c = getchar(); c != EOF; c = getchar()) {
        if (c == '!') {
            irs_start();
        } else if (c == '\n') {
            printf("\n");
            fflush(stdout);
        } else {
            irs_receive((uint8_t)(16 * value_of(c) + value_of(getchar())));
        }
    }
    return 0;
}
