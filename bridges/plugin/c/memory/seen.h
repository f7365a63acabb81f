/* The stamps that this broker has seen: for each origin, one bit for each of its latest numbers.
 *
 * What does not fit there is kept among the latest strays, so that it cannot circle either. If it is not found, it is
 * UNKNOWN, and is delivered. So a bound can cost a duplicate, but never a message. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    SEEN_WINDOW = 1 << 20, /* numbers of one origin, which take 128 kB */
    SEEN_MOST_ORIGINS = 256,
    SEEN_IDLE_SECONDS = 600, /* after which an origin gives up its place, if a new one needs it */
    SEEN_STRAYS = 1 << 16,
    SEEN_STRAY_SECONDS = 60,
};

enum sighting { FIRST, DUPLICATE, UNKNOWN };

struct origin {
    uint64_t id;
    uint64_t highest;
    uint64_t heard_at;
    uint8_t bits[SEEN_WINDOW / 8];
};

struct stray {
    uint64_t key;
    uint32_t source;
    uint32_t heard_at;
};

struct seen {
    struct origin *origins[SEEN_MOST_ORIGINS];
    int count;
    bool is_crowded;                  /* some origin has found no place */
    struct stray strays[SEEN_STRAYS]; /* a new one takes the place of any other with its index */
};

/* Records the number, and says whether it was recorded before. `now` is in seconds, on a clock that never goes back. */
enum sighting seen_add(struct seen *seen, uint64_t id, uint64_t number, uint64_t now);

/* For a message that is too large to be stamped, by a hash of its content. It may well be published twice, so it is
 * taken for a duplicate only if it came from another source a moment ago. Whatever goes round in a circle does. */
enum sighting seen_add_unstamped(struct seen *seen, uint64_t content, uint32_t source, uint64_t now);

/* Whether it is sure that no such number has been added. */
bool seen_rules_out(const struct seen *seen, uint64_t id, uint64_t number);

/* Finds the origin, or makes room for it. NULL if there is none. */
struct origin *seen_origin(struct seen *seen, uint64_t id, uint64_t now);

void seen_free(struct seen *seen);
