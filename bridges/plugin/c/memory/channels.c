#include "memory/channels.h"

#include "base/matching.h"

void channels_follow(struct channels *channels, const struct routing_table *routing) {
    struct channel *channel;
    channels->edition++;
    for (const char *line = routing_first_line(routing); line; line = routing_next_line(line)) {
        const char *filter = after(line, "count ");
        if (filter && (channel = table_put(&channels->by_filter, hash_text(HASH_START, filter), sizeof *channel))) {
            channel->edition = channels->edition;
            channel->filter = filter;
            wildcards_note(&channels->wildcards, HASH_START, filter, channels->edition);
        }
    }
    wildcards_trim(&channels->wildcards, channels->edition);
    while ((channel = channels->by_filter.oldest) && channel->edition != channels->edition) {
        table_remove(&channels->by_filter, channel);
    }
}

struct lookup {
    const struct table *by_filter;
    struct channel *found;
};

static void look_up(uint64_t key, void *context) {
    struct lookup *lookup = context;
    lookup->found = lookup->found ? lookup->found : table_find(lookup->by_filter, key);
}

struct channel *channel_of(const struct channels *channels, const char *topic) {
    struct lookup lookup = {&channels->by_filter, NULL};
    search_filters(&(struct search){&channels->wildcards, look_up, &lookup}, HASH_START, topic);
    return lookup.found;
}
