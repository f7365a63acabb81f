#include "rules/repeats.h"

#include <stdlib.h>
#include <string.h>

#include "rules/clients.h"
#include "rules/messages.h"

enum { PROPERTY_BYTES = 128 }; /* of memory, besides its content */

/* Between two repeats of one value. Otherwise a backlog of older ones could double what the subscribers' queues hold.
 */
enum { REPEAT_PAUSE = SECOND * 3 / 10 };

struct waiting {
    struct entry entry; /* with the key of its value */
    uint64_t since;
};

struct value {
    struct entry entry;
    struct stamp stamp; /* with no clock if we lack the value; with no origin if it cannot be stamped */
    mosquitto_property *properties;
    size_t size;
    uint64_t repeated_at;
    uint32_t length;
    uint8_t qos;
    bool is_owed, was_stored; /* the latter by its last repeat */
    char topic[];             /* and then the payload */
};

static struct value *find(const struct plugin *plugin, const char *topic) {
    return table_find(&plugin->repeats.values, retained_key(&plugin->retained, topic));
}

static char *payload_of(struct value *value) { return value->topic + strlen(value->topic) + 1; }

static void forget(struct repeats *repeats, struct value *value) {
    repeats->bytes -= value->size;
    table_forget(&repeats->waiting, value->entry.key);
    mosquitto_property_free_all(&value->properties);
    table_remove(&repeats->values, value);
}

void repeats_trim(struct repeats *repeats, size_t most_bytes) {
    while (repeats->bytes > most_bytes) {
        forget(repeats, repeats->values.oldest);
    }
}

/* NULL if there is no memory. */
static struct value *put(struct plugin *plugin, const struct mosquitto_evt_message *message, struct stamp stamp) {
    struct repeats *repeats = &plugin->repeats;
    struct value *value = find(plugin, message->topic);
    if (value) {
        forget(repeats, value);
    }
    repeats_trim(repeats, MOST_KEPT_BYTES);
    size_t size = sizeof *value + strlen(message->topic) + 1 + message->payloadlen;
    if (!(value = table_put(&repeats->values, retained_key(&plugin->retained, message->topic), size))) {
        return NULL;
    }
    strcpy(value->topic, message->topic);
    memcpy(payload_of(value), message->payloadlen ? message->payload : "", value->length = message->payloadlen);
    value->qos = message->qos;
    value->stamp = copy_without_stamps(message->properties, &value->properties) ? stamp : (struct stamp){0};
    for (const mosquitto_property *property = value->properties; property;
         property = mosquitto_property_next(property)) {
        size += PROPERTY_BYTES;
    }
    repeats->bytes += value->size = size + (size_t)properties_size(value->properties);
    return value;
}

static void send_again(struct plugin *plugin, struct value *value, uint8_t qos, bool stores) {
    struct mosquitto_evt_message message = {.properties = value->properties};
    bool is_ready = value->stamp.origin ? set_stamp(&message, value->stamp) : set_stamp_text(&message, NULL);
    value->qos = qos > value->qos ? qos : value->qos;
    if (!is_ready || mosquitto_broker_publish_copy(NULL, value->topic, (int)value->length, payload_of(value),
                                                   value->qos, stores, message.properties)) {
        if (message.properties != value->properties) {
            mosquitto_property_free_all(&message.properties);
        }
    }
    table_forget(&plugin->repeats.waiting, value->entry.key);
    value->repeated_at = clock_read(&plugin->clock);
    value->was_stored = stores;
}

/* A repeat leaves in the broker's next round, and so after whatever else arrives in this one. */
void repeats_keep(struct plugin *plugin, const struct mosquitto_evt_message *message, struct stamp stamp,
                  uint64_t since) {
    const struct value *before = find(plugin, message->topic);
    const struct waiting *waiting = before ? table_find(&plugin->repeats.waiting, before->entry.key) : NULL;
    bool is_followed = before && (before->repeated_at > since || (waiting && waiting->since > since));
    bool stores = is_followed && before->was_stored;
    uint8_t qos = is_followed ? before->qos : 0;
    struct value *value = put(plugin, message, stamp);
    if (value && is_followed) {
        send_again(plugin, value, qos, stores);
    }
}

/* For a value whose own stamp we no longer have. As a copy, it too is dropped wherever it is no news. */
static struct value *put_as_copy(struct plugin *plugin, const struct mosquitto_evt_message *message, uint64_t clock) {
    struct stamp stamp = {0};
    if (can_be_stamped(&plugin->routing, message)) {
        stamp = next_stamp(plugin, stamp_check(message->topic, message->payloadlen));
    }
    stamp.clock = clock;
    stamp.is_copy = true;
    return put(plugin, message, stamp);
}

void repeats_send(struct plugin *plugin, const char *topic, uint8_t qos, bool stores) {
    struct value *value = find(plugin, topic);
    uint64_t clock = retained_of(&plugin->retained, topic).newest.clock;
    if (!value || value->stamp.clock != clock) {
        struct mosquitto_evt_message empty = {.topic = (char *)topic, .qos = qos};
        bool is_deleted = retained_deleted_at(&plugin->retained, topic);
        value = is_deleted ? put_as_copy(plugin, &empty, clock) : put(plugin, &empty, (struct stamp){0});
    }
    if (!value) {
        return;
    }
    bool is_on_its_way = value->repeated_at > plugin->round_at && qos <= value->qos && stores <= value->was_stored;
    if (!value->stamp.clock) {
        value->is_owed = true;
    } else if (!is_on_its_way &&
               (stores || qos > value->qos || plugin->clock.last > value->repeated_at + REPEAT_PAUSE)) {
        send_again(plugin, value, qos, stores);
    } else if (!is_on_its_way && !table_find(&plugin->repeats.waiting, value->entry.key)) {
        struct waiting *waiting = table_put(&plugin->repeats.waiting, value->entry.key, sizeof *waiting);
        if (waiting) {
            waiting->since = plugin->clock.last;
        }
    }
}

void repeats_tick(struct plugin *plugin) {
    const struct waiting *waiting;
    while ((waiting = plugin->repeats.waiting.oldest) && plugin->round_at > waiting->since + REPEAT_PAUSE) {
        send_again(plugin, table_find(&plugin->repeats.values, waiting->entry.key), 0, false);
    }
    /* An idle broker sleeps for seconds, unless a plugin has published. Asking for a timer would cost us the other
     * ticks. */
    if (waiting) {
        publish(OUR_IDS "nobody", "$", "", 0, "");
    }
}

void repeats_found(struct plugin *plugin, const struct mosquitto_evt_message *message, uint64_t clock) {
    struct value *value = find(plugin, message->topic);
    if (value && value->is_owed && clock == retained_of(&plugin->retained, message->topic).newest.clock) {
        uint8_t qos = value->qos;
        if ((value = put_as_copy(plugin, message, clock))) {
            send_again(plugin, value, qos, false);
        }
    }
}

const char *repeats_topic(const struct repeats *repeats, uint64_t key) {
    const struct value *value = table_find(&repeats->values, key);
    return value ? value->topic : NULL;
}
