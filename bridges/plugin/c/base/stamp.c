#include "base/stamp.h"

#include <string.h>

#include "base/table.h"

#define DIGITS "0123456789abcdef"
enum { ORIGIN_AT = 1, CHECK_AT = ORIGIN_AT + 16, NUMBER_AT = CHECK_AT + 8 };
enum { CLOCK_DIGITS = 15 }; /* so that no clock is near the point where counting on would wrap around */

uint32_t stamp_check(const char *topic, uint32_t payload_length) {
    return (uint32_t)hash_text(HASH_START ^ payload_length, topic);
}

/* Returns the end of what it wrote. This runs for every message, and is several times as fast as printf. */
static char *write_number(char *text, uint64_t value, int width) {
    while (width < 16 && value >> 4 * width) {
        width++;
    }
    for (int place = width - 1; place >= 0; place--, value >>= 4) {
        text[place] = DIGITS[value & 15];
    }
    return text + width;
}

void stamp_format(struct stamp stamp, char text[STAMP_TEXT_SIZE]) {
    *text++ = '1';
    text = write_number(write_number(write_number(text, stamp.origin, 16), stamp.check, 8), stamp.number, 1);
    if (stamp.clock) {
        *text++ = stamp.is_copy ? '=' : '@';
        text = write_number(text, stamp.clock, 1);
    }
    *text = '\0';
}

static uint64_t read_number(const char *digit, const char *end) {
    uint64_t value = 0;
    for (; digit < end; digit++) {
        value = value << 4 | (uint64_t)(*digit <= '9' ? *digit - '0' : *digit - 'a' + 10);
    }
    return value;
}

uint64_t clock_parse(const char *text) {
    size_t length = strspn(text, DIGITS);
    return text[length] || length > CLOCK_DIGITS ? 0 : read_number(text, text + length);
}

bool stamp_parse(const char *text, struct stamp *stamp) {
    size_t length = strspn(text, DIGITS);
    if (text[0] != '1' || length <= NUMBER_AT || length > NUMBER_AT + 16) {
        return false;
    }
    stamp->origin = read_number(text + ORIGIN_AT, text + CHECK_AT);
    stamp->check = (uint32_t)read_number(text + CHECK_AT, text + NUMBER_AT);
    stamp->number = read_number(text + NUMBER_AT, text + length);
    stamp->is_copy = text[length] == '=';
    stamp->clock = stamp->is_copy || text[length] == '@' ? clock_parse(text + length + 1) : 0;
    return stamp->clock || !text[length];
}
