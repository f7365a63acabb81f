#include "memory/seen.h"

#include <stdlib.h>
#include <string.h>

struct origin *seen_origin(struct seen *seen, uint64_t id, uint64_t now) {
    struct origin *idlest = NULL;
    for (int place = 0; place < seen->count; place++) {
        struct origin *each = seen->origins[place];
        if (each->id == id) {
            return each;
        }
        if (!idlest || now - each->heard_at > now - idlest->heard_at) {
            idlest = each;
        }
    }
    struct origin *origin = NULL;
    if (seen->count < SEEN_MOST_ORIGINS) {
        origin = calloc(1, sizeof *origin);
        if (origin) {
            seen->origins[seen->count++] = origin;
        }
    } else if (idlest && now - idlest->heard_at >= SEEN_IDLE_SECONDS) {
        origin = memset(idlest, 0, sizeof *idlest);
    }
    if (origin) {
        origin->id = id;
        origin->heard_at = now;
    }
    return origin;
}

static uint8_t *byte_of(struct origin *origin, uint64_t number) { return &origin->bits[number % SEEN_WINDOW / 8]; }

static uint8_t bit_of(uint64_t number) { return (uint8_t)(1U << number % 8); }

/* The window is a ring, so the bits of the numbers that enter it still hold those of the numbers that leave. */
static void advance(struct origin *origin, uint64_t number) {
    if (number - origin->highest >= SEEN_WINDOW) {
        memset(origin->bits, 0, sizeof origin->bits);
        origin->highest = number;
    }
    while (origin->highest < number) {
        uint64_t next = origin->highest + 1;
        bool is_whole_byte = next % 8 == 0 && number - next >= 7;
        *byte_of(origin, next) &= is_whole_byte ? 0 : (uint8_t)~bit_of(next);
        origin->highest += is_whole_byte ? 8 : 1;
    }
}

enum sighting seen_add_unstamped(struct seen *seen, uint64_t content, uint32_t source, uint64_t now) {
    struct stray *stray = &seen->strays[content % SEEN_STRAYS];
    if (stray->key == content && stray->source != source && (uint32_t)now - stray->heard_at < SEEN_STRAY_SECONDS) {
        return DUPLICATE;
    }
    *stray = (struct stray){content, source, (uint32_t)now};
    return UNKNOWN;
}

static enum sighting add_stray(struct seen *seen, uint64_t id, uint64_t number) {
    struct stray *stray = &seen->strays[(id + number) % SEEN_STRAYS];
    bool is_known = stray->key == id + number;
    stray->key = id + number;
    return is_known ? DUPLICATE : UNKNOWN;
}

enum sighting seen_add(struct seen *seen, uint64_t id, uint64_t number, uint64_t now) {
    struct origin *origin = seen_origin(seen, id, now);
    if (!origin) {
        seen->is_crowded = true;
        return add_stray(seen, id, number);
    }
    origin->heard_at = now;
    if (number > origin->highest) {
        advance(origin, number);
    } else if (origin->highest - number >= SEEN_WINDOW) {
        return add_stray(seen, id, number);
    }
    if (*byte_of(origin, number) & bit_of(number)) {
        return DUPLICATE;
    }
    *byte_of(origin, number) |= bit_of(number);
    return FIRST;
}

bool seen_rules_out(const struct seen *seen, uint64_t id, uint64_t number) {
    for (int place = 0; place < seen->count && !seen->is_crowded; place++) {
        if (seen->origins[place]->id == id) {
            return number > seen->origins[place]->highest;
        }
    }
    return !seen->is_crowded;
}

void seen_free(struct seen *seen) {
    while (seen->count > 0) {
        free(seen->origins[--seen->count]);
    }
}
