/* Finds the filters that match a topic, among any number that a table keeps under `hash_text(start, filter)`.
 *
 * A hash can be the start of the next, so the keys of all filters that could match are worked out level by level. That
 * would double at each level, for it may be a `+`. So a second table has the beginnings that do end in one. */
#pragma once

#include "base/table.h"

void wildcards_note(struct table *wildcards, uint64_t start, const char *filter, uint64_t edition);

/* Forgets those of earlier editions. */
void wildcards_trim(struct table *wildcards, uint64_t edition);

struct search {
    const struct table *wildcards;
    void (*visit)(uint64_t key, void *context); /* for the key of each filter that would match */
    void *context;
};

void search_filters(const struct search *search, uint64_t start, const char *topic);
