/* Counts what arrives over links, for each of the routing table's `count` filters. No two of them overlap. */
#pragma once

#include "memory/links.h"

/* One level of a filter. Its key is the hash of all levels so far, so a topic is matched in a few lookups. */
struct level {
    struct entry entry;
    uint64_t edition;
    const char *filter; /* in the routing table, if a filter ends here */
    struct tally received;
    bool has_news;
};

struct channels {
    struct table levels;
    uint64_t edition;
};

void channels_follow(struct channels *channels, const struct routing_table *routing);

/* NULL if the topic is under none of the filters. */
struct level *channel_of(const struct channels *channels, const char *topic);
