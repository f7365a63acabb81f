/* Counts what arrives over links, for each of the routing table's `count` filters. No two of them overlap. */
#pragma once

#include "memory/links.h"

struct channel {
    struct entry entry;
    uint64_t edition;
    const char *filter; /* in the routing table */
    struct tally received;
    bool has_news;
};

struct channels {
    struct table by_filter, wildcards;
    uint64_t edition;
};

void channels_follow(struct channels *channels, const struct routing_table *routing);

/* NULL if the topic is under none of the filters. */
struct channel *channel_of(const struct channels *channels, const char *topic);
