#include "base/matching.h"

#include <stdbool.h>
#include <string.h>

struct wildcard {
    struct entry entry;
    uint64_t edition;
};

void wildcards_note(struct table *wildcards, uint64_t start, const char *filter, uint64_t edition) {
    for (const char *plus; (plus = strchr(filter, '+')); filter = plus + 1) {
        start = hash_bytes(start, filter, (size_t)(plus - filter) + 1);
        struct wildcard *wildcard = table_put(wildcards, start, sizeof *wildcard);
        if (wildcard) {
            wildcard->edition = edition;
        }
    }
}

void wildcards_trim(struct table *wildcards, uint64_t edition) {
    for (struct wildcard *wildcard; (wildcard = wildcards->oldest) && wildcard->edition != edition;) {
        table_remove(wildcards, wildcard);
    }
}

static void search_level(const struct search *search, uint64_t key, const char *level, bool may_be_wild);

/* `rest` is what follows a level of the topic: nothing, or a slash and more. */
static void search_rest(const struct search *search, uint64_t key, const char *rest) {
    if (rest[0]) {
        search_level(search, hash_bytes(key, "/", 1), rest + 1, true);
    } else {
        search->visit(hash_text(key, ""), search->context);
        search->visit(hash_text(key, "/#"), search->context);
    }
}

static void search_level(const struct search *search, uint64_t key, const char *level, bool may_be_wild) {
    size_t length = strcspn(level, "/");
    if (may_be_wild) {
        search->visit(hash_text(key, "#"), search->context);
        if (table_find(search->wildcards, hash_bytes(key, "+", 1))) {
            search_rest(search, hash_bytes(key, "+", 1), level + length);
        }
    }
    search_rest(search, hash_bytes(key, level, length), level + length);
}

void search_filters(const struct search *search, uint64_t start, const char *topic) {
    search_level(search, start, topic, topic[0] != '$');
}
