// irsctl's firmware as an Arduino library, for a 16 MHz AVR with USART0: an Uno or a Mega 2560.
//
// Define IRS_ELEMENTS, IRS_BITS and IRS_BAUD, include this file once, and write irs_hook_latch.
// Then call irs_begin() in setup() and irs_poll() in loop(). All of it is in a header, as Arduino
// shows a sketch's definitions to no other file.
//
// It takes the place of Serial, which is too slow for a long pattern at 1,000,000 baud.
#pragma once

#include <Arduino.h>
#include <stdbool.h>
#include <string.h>

#include "../irs_firmware.h"

#if !defined(IRS_BAUD)
#error "define IRS_BAUD, such as 115200, before including IrsFirmware.h"
#elif !defined(UDR0)
#error "IrsFirmware.h needs USART0; for other boards, port irs_firmware.c"
#endif

namespace irs {

constexpr long RAM_BYTES = RAMEND - RAMSTART + 1L, STACK_BYTES = 256;
constexpr unsigned RING_BYTES = RAM_BYTES > 2048 ? 256 : 128;
static_assert(4L * IRS_PATTERN_BYTES + RING_BYTES + STACK_BYTES <= RAM_BYTES,
              "IRS_ELEMENTS * IRS_BITS is too large: at most 3328 on an Uno, 15360 on a Mega 2560");

constexpr long DIVISOR = (F_CPU / 4 / IRS_BAUD + 1) / 2, REAL_BAUD = F_CPU / 8 / DIVISOR;
static_assert(DIVISOR >= 2 && DIVISOR <= 4096 && 40 * REAL_BAUD > 39L * IRS_BAUD &&
                  40 * REAL_BAUD < 41L * IRS_BAUD,
              "this board cannot make IRS_BAUD; use 115200, 250000, 500000 or 1000000");

extern "C" {
#include "../irs_firmware.c"
}

// An overrun loses bytes, which the CRC then shows.
volatile uint8_t ring[RING_BYTES], received;
uint8_t taken;

}  // namespace irs

#if defined(USART0_RX_vect)
ISR(USART0_RX_vect) {
#else
ISR(USART_RX_vect) {
#endif
    irs::ring[irs::received++ % irs::RING_BYTES] = UDR0;
}

void irs_hook_send(uint8_t byte) {
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = byte;
}

// Opens the line, latches all zeros and announces the start.
inline void irs_begin() {
    UCSR0A = _BV(U2X0);
    UBRR0 = irs::DIVISOR - 1;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);  // 8N1
    noInterrupts();
    UCSR0B = _BV(TXEN0) | _BV(UDRIE0);  // a chip needs no such step, but simavr sets UDRE0 only so
    UCSR0B = _BV(TXEN0) | _BV(RXEN0) | _BV(RXCIE0);
    interrupts();
    irs_start();
}

// Obeys whatever has arrived.
inline void irs_poll() {
    while (irs::taken != irs::received) irs_receive(irs::ring[irs::taken++ % irs::RING_BYTES]);
}
