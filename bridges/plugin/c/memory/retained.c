#include "memory/retained.h"

uint64_t retained_key(const struct retained *retained, const char *topic) { return hash_text(retained->seed, topic); }

static struct retained_topic *find(const struct retained *retained, const char *topic) {
    return table_find(&retained->topics, retained_key(retained, topic));
}

struct retained_topic retained_of(const struct retained *retained, const char *topic) {
    const struct retained_topic *found = find(retained, topic);
    return found ? *found : (struct retained_topic){0};
}

/* Without memory it gives a blank entry that is not kept. */
static struct retained_topic *put(struct retained *retained, const char *topic) {
    static struct retained_topic blank;
    blank = (struct retained_topic){0};
    struct retained_topic *found = table_put(&retained->topics, retained_key(retained, topic), sizeof *found);
    table_trim(&retained->topics, MOST_RETAINED_TOPICS);
    return found ? found : &blank;
}

static uint64_t hash_of(const struct mosquitto_evt_message *message) {
    return hash_bytes(HASH_START, message->payload, message->payloadlen);
}

static uint64_t replace(struct retained_topic *topic, uint64_t payload_hash, uint64_t time) {
    topic->newest = (struct version){time > topic->newest.clock ? time : topic->newest.clock + 1, payload_hash};
    topic->came_at = 0;
    topic->is_copy = false;
    topic->is_stored = true;
    return topic->newest.clock;
}

uint64_t retained_publish_late(struct retained *retained, const struct mosquitto_evt_message *message, uint64_t time) {
    return replace(put(retained, message->topic), hash_of(message), time);
}

uint64_t retained_publish(struct retained *retained, const struct mosquitto_evt_message *message, uint64_t time) {
    struct retained_topic *topic = put(retained, message->topic);
    topic->will_sent_to = topic->sent_to = 0;
    return topic->last_arrival = replace(topic, hash_of(message), time);
}

bool retained_accept(struct retained *retained, const struct mosquitto_evt_message *message, struct stamp stamp,
                     bool is_lacking, uint64_t time) {
    uint64_t clock = stamp.clock;
    struct retained_topic *topic = put(retained, message->topic);
    struct version offered = {clock, hash_of(message)}, newest = topic->newest;
    bool is_newer = clock > newest.clock || (clock == newest.clock && offered.payload_hash > newest.payload_hash);
    if (!is_newer && !(is_lacking && !topic->is_stored && offered.payload_hash == newest.payload_hash)) {
        return false;
    }
    *topic = (struct retained_topic){topic->entry, is_newer ? offered : newest, clock, 0, 0, time, stamp.is_copy, true};
    return true;
}

bool retained_was_copied(const struct retained *retained, const struct mosquitto_evt_message *message, uint64_t clock) {
    struct retained_topic topic = retained_of(retained, message->topic);
    return topic.is_copy && topic.newest.clock == clock && topic.newest.payload_hash == hash_of(message);
}

struct version retained_found(struct retained *retained, const struct mosquitto_evt_message *message, uint64_t clock) {
    struct retained_topic *topic = put(retained, message->topic);
    /* Otherwise each survey would hold up the broker for as long as it takes to read all payloads. */
    if (clock && clock == topic->newest.clock && topic->is_stored) {
        return topic->newest;
    }
    uint64_t payload_hash = hash_of(message);
    bool is_newest = payload_hash == topic->newest.payload_hash;
    if (clock > topic->newest.clock) {
        topic->last_arrival = clock; /* it came while there was no plugin */
    }
    /* One without a stamp is a will, or from a time without the plugin. And if the last value to arrive is still
     * stored, any will came before it. Either replaced all that we know of, and no more. */
    if (clock > topic->newest.clock || (!is_newest && (!clock || clock == topic->last_arrival))) {
        return (struct version){replace(topic, payload_hash, clock), payload_hash};
    }
    topic->is_stored = is_newest;
    return (struct version){is_newest ? topic->newest.clock : clock, payload_hash};
}

uint64_t retained_deleted_at(const struct retained *retained, const char *topic) {
    struct version newest = retained_of(retained, topic).newest;
    return newest.payload_hash == HASH_START ? newest.clock : 0;
}

void retained_note_will(struct retained *retained, const char *topic, uint64_t link) {
    put(retained, topic)->will_sent_to |= link;
}

bool retained_follows_will(struct retained *retained, const char *topic, uint64_t clock, uint64_t link) {
    struct retained_topic *found = find(retained, topic);
    if (!found || clock != found->last_arrival) {
        return false;
    }
    bool follows = found->will_sent_to & ~found->sent_to & link && clock < found->newest.clock;
    found->sent_to |= link;
    return follows;
}
