/* What happens to a message as it enters the broker. Each step returns whether the message goes on. */
#include <string.h>

#include "clients.h"
#include "messages.h"

static bool refuse(struct plugin *plugin) {
    plugin->counts.refused++;
    return false;
}

static bool is_first(struct plugin *plugin, enum sighting sighting) {
    plugin->counts.dropped += sighting == DUPLICATE;
    plugin->counts.unknown += sighting == UNKNOWN;
    return sighting != DUPLICATE;
}

static bool is_newest(struct plugin *plugin, const struct mosquitto_evt_message *message, uint64_t clock,
                      bool is_lacking) {
    bool is_accepted = retained_accept(&plugin->retained, message, clock, is_lacking);
    plugin->counts.superseded += !is_accepted;
    return is_accepted;
}

/* For a message that has no stamp to go by. `clock` is that of a copied value, or 0. `source` tells links apart. */
static bool stamp_anew(struct plugin *plugin, struct mosquitto_evt_message *message, uint64_t clock, uint32_t source) {
    const struct order *order = &plugin->order;
    bool has_clock = message->retain && order->has_clocks, is_copy = has_clock && clock;
    if (is_copy && !is_newest(plugin, message, clock, true)) {
        return false;
    }
    if (has_clock && !is_copy) {
        clock = retained_publish(&plugin->retained, message, wall_time());
    }
    /* A plain bridge sends a retained value again at each connect, which a broker that has lost it depends on. */
    bool needs_stamp = order->largest_packet && !is_our_own_topic(message->topic) && (has_clock || !message->retain);
    if (needs_stamp && has_room_for_a_stamp(order, message)) {
        struct stamp stamp = next_stamp(plugin, stamp_check(message->topic, message->payloadlen));
        stamp.clock = has_clock ? clock : 0;
        stamp.is_copy = is_copy;
        return set_stamp(message, stamp) || !source;
    }
    if (has_a_stamp(message) && !set_stamp_text(message, NULL)) {
        return false;
    }
    if (!needs_stamp || !order->has_clocks) {
        return true;
    }
    uint64_t content = hash_bytes(hash_text(HASH_START, message->topic), message->payload, message->payloadlen);
    enum sighting sighting = seen_add_unstamped(&plugin->seen, content, source, plugin->now);
    return !source || is_first(plugin, sighting);
}

static bool from_client(struct plugin *plugin, struct mosquitto_evt_message *message) {
    char text[STAMP_TEXT_SIZE];
    bool is_stamped = find_stamp_text(message->properties, text);
    uint64_t clock = is_stamped && is_copier(&plugin->order, message->client) ? clock_parse(text) : 0;
    plugin->counts.refused += is_stamped && !clock;
    return strcmp(message->topic, MOVED_TOPIC) == 0 ? refuse(plugin) : stamp_anew(plugin, message, clock, 0);
}

static bool unwrap(struct plugin *plugin, struct mosquitto_evt_message *message, const struct link *link) {
    /* A bridge in this broker has no relay to take the wrapping off. */
    const char *wrapped = is_own_bridge(plugin, message->client) ? after(message->topic, WRAPPED) : NULL;
    const char *bare = after(message->topic, BARE), *topic = bare ? bare : wrapped;
    if (topic && (!topic[0] || is_our_own_topic(topic) || (bare && !(link && link_allows(link, bare))))) {
        return refuse(plugin);
    }
    if (topic) {
        memmove(message->topic, topic, strlen(topic) + 1);
    }
    return true;
}

static bool is_new(struct plugin *plugin, struct mosquitto_evt_message *message) {
    if (message->retain && !plugin->order.has_clocks) {
        return true;
    }
    char text[STAMP_TEXT_SIZE];
    bool is_stamped = find_stamp_text(message->properties, text);
    struct stamp stamp;
    if (!is_stamped || !stamp_parse(text, &stamp) || stamp.check != stamp_check(message->topic, message->payloadlen)) {
        plugin->counts.refused += is_stamped;
        uint32_t source = (uint32_t)hash_text(HASH_START, id_of(message->client)) | 1;
        return !plugin->order.has_clocks || message->qos == 2 || stamp_anew(plugin, message, 0, source);
    }
    enum sighting sighting = seen_add(&plugin->seen, stamp.origin, stamp.number, plugin->now);
    /* At QoS 2 the broker holds a message until the sender releases it. Dropping a repeat would discard that one. */
    if (message->qos == 2) {
        return true;
    }
    return is_first(plugin, sighting) &&
           (!message->retain || !stamp.clock || is_newest(plugin, message, stamp.clock, false));
}

static void count(struct tally *tally, const struct mosquitto_evt_message *message, bool is_duplicate) {
    tally->messages++;
    tally->bytes += message->payloadlen;
    tally->duplicates += is_duplicate;
}

static bool from_bridge(struct plugin *plugin, struct mosquitto_evt_message *message, struct link *link) {
    if (!unwrap(plugin, message, link)) {
        return false;
    }
    if (is_our_own_topic(message->topic)) {
        return true;
    }
    struct counts before = plugin->counts;
    bool goes_on = is_new(plugin, message);
    if (strcmp(message->topic, MOVED_TOPIC) == 0) {
        plugin->counts.dropped = before.dropped; /* which is of clients' messages */
        bool is_due = goes_on && plugin->order.takes_over;
        return is_due && (devices_moved(&plugin->devices, message, plugin->now) || refuse(plugin));
    }
    if (link) {
        count(&link->received, message, !goes_on);
        struct level *channel = channel_of(&plugin->channels, message->topic);
        if (channel) {
            count(&channel->received, message, !goes_on);
            channel->has_news = true;
        }
        /* Also for a duplicate, so that with two paths the answer has both. */
        char *reply_to = find_response_topic(message->properties);
        if (reply_to && links_add_reply_route(&plugin->links, link, reply_to, plugin->now)) {
            plugin->counts.requests += goes_on;
        }
        mosquitto_free(reply_to);
    }
    return goes_on;
}

static bool goes_on(struct plugin *plugin, struct mosquitto_evt_message *message) {
    if (!has_bridge_id(message->client)) {
        return from_client(plugin, message);
    }
    /* A message that lost its stamp here would get a new one, and could circle. */
    if (!plugin->order.text) {
        return true;
    }
    struct link *link = links_find(&plugin->links, id_of(message->client));
    if (has_bridge_account(plugin, message->client)) {
        return from_bridge(plugin, message, link);
    }
    return link ? refuse(plugin) : from_client(plugin, message);
}

void message_arrives(struct plugin *plugin, struct mosquitto_evt_message *message) {
    /* A mount point would stand before this topic. A link sends one at each connect, and so does the daemon. */
    if (is_our_own_topic(message->topic)) {
        uint16_t port = (uint16_t)mosquitto_client_port(message->client);
        plugin->has_no_mount_point[port] = port != 0; /* which all Unix sockets share */
    }
    if (!daemon_message(plugin, message) && !goes_on(plugin, message)) {
        message_drop(message);
    }
}
