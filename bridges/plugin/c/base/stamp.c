#include "base/stamp.h"

#include <string.h>

#include "base/table.h"

#define DIGITS "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-_"
enum { CLOCK_BITS = 60 }; /* so that no clock is near the point where counting on would wrap around */

/* The bits that a digit holds, and the digits of the two parts that have a fixed width. */
struct format {
    char version;
    int bits, origin, check;
};

static const struct format LONG = {'1', 4, 16, 8}, SHORT = {'2', 6, SHORT_ORIGIN_BITS / 6, 2};

static uint32_t kept_of(uint32_t check, struct format format) {
    return check & UINT32_MAX >> (32 - format.bits * format.check);
}

uint32_t stamp_check(const char *topic, uint32_t payload_length) {
    return (uint32_t)hash_text(HASH_START ^ payload_length, topic);
}

bool stamp_fits(struct stamp stamp, uint32_t check) {
    return !kept_of(stamp.check ^ check, stamp.is_short ? SHORT : LONG);
}

/* Returns the end of what it wrote. This runs for every message, and is several times as fast as printf. */
static char *write_number(char *text, uint64_t value, int bits, int width) {
    while (bits * width < 64 && value >> bits * width) {
        width++;
    }
    for (int place = width - 1; place >= 0; place--, value >>= bits) {
        text[place] = DIGITS[value & ((1U << bits) - 1)];
    }
    return text + width;
}

void stamp_format(struct stamp stamp, char text[STAMP_TEXT_SIZE]) {
    struct format format = stamp.is_short ? SHORT : LONG;
    *text++ = format.version;
    text = write_number(text, stamp.origin, format.bits, format.origin);
    text = write_number(text, kept_of(stamp.check, format), format.bits, format.check);
    text = write_number(text, stamp.number, format.bits, 1);
    if (stamp.clock) {
        *text++ = stamp.is_copy ? '=' : '@';
        text = write_number(text, stamp.clock, format.bits, 1);
    }
    *text = '\0';
}

static unsigned value_of(char digit) {
    return (unsigned)(digit >= '0' && digit <= '9'   ? digit - '0'
                      : digit >= 'a' && digit <= 'z' ? digit - 'a' + 10
                      : digit >= 'A' && digit <= 'Z' ? digit - 'A' + 36
                      : digit == '-'                 ? 62
                      : digit == '_'                 ? 63
                                                     : 64);
}

/* Reads as many digits as there are, within those bounds. Returns what follows, or NULL if they are too few. */
static const char *read_number(const char *text, int bits, int least, int most, uint64_t *value) {
    int count = 0;
    for (*value = 0; text && count < most && value_of(text[count]) < 1U << bits; count++) {
        *value = *value << bits | value_of(text[count]);
    }
    return count < least ? NULL : text + count;
}

static uint64_t read_clock(const char *text, int bits) {
    uint64_t clock;
    const char *rest = read_number(text, bits, 1, CLOCK_BITS / bits, &clock);
    return rest && !*rest ? clock : 0;
}

uint64_t clock_parse(const char *text) { return read_clock(text, LONG.bits); }

bool stamp_parse(const char *text, struct stamp *stamp) {
    struct format format = text[0] == SHORT.version ? SHORT : LONG;
    uint64_t check;
    const char *rest = text[0] == format.version ? text + 1 : NULL;
    rest = read_number(rest, format.bits, format.origin, format.origin, &stamp->origin);
    rest = read_number(rest, format.bits, format.check, format.check, &check);
    if (!(rest = read_number(rest, format.bits, 1, 64 / format.bits, &stamp->number))) {
        return false;
    }
    stamp->check = (uint32_t)check;
    stamp->is_short = format.version == SHORT.version;
    stamp->is_copy = *rest == '=';
    stamp->clock = stamp->is_copy || *rest == '@' ? read_clock(rest + 1, format.bits) : 0;
    return stamp->clock || !*rest;
}
