#include "memory/channels.h"

#include <string.h>

static uint64_t key_below(uint64_t key, const char *level) {
    return hash_bytes(hash_bytes(key, level, strcspn(level, "/")), "/", 1);
}

/* NULL after the last. */
static const char *next_level(const char *level) {
    const char *slash = strchr(level, '/');
    return slash ? slash + 1 : NULL;
}

static void put_filter(struct channels *channels, const char *filter) {
    uint64_t key = HASH_START;
    for (const char *name = filter; name; name = next_level(name)) {
        key = key_below(key, name);
        struct level *level = table_put(&channels->levels, key, sizeof *level);
        if (level && (level->edition != channels->edition || !next_level(name))) {
            level->edition = channels->edition;
            level->filter = next_level(name) ? NULL : filter;
        }
    }
}

void channels_follow(struct channels *channels, const struct routing_table *routing) {
    channels->edition++;
    for (const char *line = routing_first_line(routing); line; line = routing_next_line(line)) {
        if (after(line, "count ")) {
            put_filter(channels, after(line, "count "));
        }
    }
    for (struct level *level; (level = channels->levels.oldest) && level->edition != channels->edition;) {
        table_remove(&channels->levels, level);
    }
}

/* Takes `name` as the filter's next level, for a topic of which `rest` is then left. */
static struct level *match(const struct table *levels, uint64_t key, const char *name, const char *rest) {
    key = key_below(key, name);
    struct level *level = table_find(levels, key), *found = NULL;
    if (!level || (!rest && level->filter)) {
        return level;
    }
    if (rest && !(found = match(levels, key, rest, next_level(rest)))) {
        found = match(levels, key, "+", next_level(rest));
    }
    return found ? found : table_find(levels, key_below(key, "#"));
}

struct level *channel_of(const struct channels *channels, const char *topic) {
    struct level *found = match(&channels->levels, HASH_START, topic, next_level(topic));
    if (!found && topic[0] != '$' && !(found = match(&channels->levels, HASH_START, "+", next_level(topic)))) {
        found = match(&channels->levels, HASH_START, "#", NULL);
    }
    return found;
}
