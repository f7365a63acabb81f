/* Each step returns whether the message goes on. */
#include "arriving.h"

#include <string.h>

#include "daemon.h"
#include "rules/announcements.h"
#include "rules/clients.h"
#include "rules/echoes.h"
#include "rules/messages.h"
#include "rules/repeats.h"

static bool refuse(struct plugin *plugin) {
    plugin->counts.refused++;
    return false;
}

static bool is_first(struct plugin *plugin, enum sighting sighting) {
    plugin->counts.dropped += sighting == DUPLICATE;
    plugin->counts.unknown += sighting == UNKNOWN;
    return sighting != DUPLICATE;
}

/* For a retained value that has a clock. If the broker has a newer one, this is delivered but not stored, and then that
 * one is repeated. Only a copy is dropped, for no subscriber waits for it. */
static bool sort_in(struct plugin *plugin, struct mosquitto_evt_message *message, struct stamp stamp, bool is_lacking) {
    clock_hear(&plugin->clock, stamp.clock);
    if (retained_accept(&plugin->retained, message, stamp, is_lacking, clock_read(&plugin->clock))) {
        repeats_keep(plugin, message, stamp, plugin->round_at);
        return true;
    }
    plugin->counts.superseded++;
    if (stamp.is_copy || retained_was_copied(&plugin->retained, message, stamp.clock)) {
        return false;
    }
    message->retain = false;
    repeats_send(plugin, message->topic, message->qos, false);
    return true;
}

/* For a message that cannot be stamped. `source` tells links apart. */
static bool is_new_content(struct plugin *plugin, const struct mosquitto_evt_message *message, uint32_t source) {
    uint64_t content = hash_bytes(hash_text(HASH_START, message->topic), message->payload, message->payloadlen);
    enum sighting sighting = seen_add_unstamped(&plugin->seen, content, source, plugin->now);
    return !source || is_first(plugin, sighting);
}

/* For a message that has no stamp to go by. `clock` is that of a copied value, or 0. `source` is 0 for a client. */
static bool stamp_anew(struct plugin *plugin, struct mosquitto_evt_message *message, uint64_t clock, uint32_t source) {
    const struct routing_table *routing = &plugin->routing;
    bool has_clock = message->retain && routing->has_clocks;
    /* A plain bridge sends a retained value again at each connect, which a broker that has lost it depends on. */
    bool needs_stamp = routing->largest_packet && !is_our_own_topic(message->topic) && (has_clock || !message->retain);
    bool gets_stamp = needs_stamp && can_be_stamped(routing, message);
    if (needs_stamp && !gets_stamp && routing->has_clocks && !is_new_content(plugin, message, source)) {
        return false;
    }
    struct stamp stamp = {0};
    if (gets_stamp) {
        stamp = next_stamp(plugin, stamp_check(message->topic, message->payloadlen));
    }
    if (has_clock && clock) {
        stamp.clock = clock;
        stamp.is_copy = true;
        if (!sort_in(plugin, message, stamp, true)) {
            return false;
        }
    } else if (has_clock) {
        stamp.clock = retained_publish(&plugin->retained, message, clock_read(&plugin->clock));
        repeats_keep(plugin, message, stamp, plugin->round_at);
    }
    if (gets_stamp) {
        return set_stamp(message, stamp) || !source;
    }
    return !has_a_stamp(message) || set_stamp_text(message, NULL);
}

static bool from_client(struct plugin *plugin, struct mosquitto_evt_message *message) {
    char text[STAMP_TEXT_SIZE];
    bool is_stamped = find_stamp_text(message->properties, text);
    uint64_t clock = is_stamped && is_copier(&plugin->routing, message->client) ? clock_parse(text) : 0;
    plugin->counts.refused += is_stamped && !clock;
    uint64_t written = message->retain ? retained_key(&plugin->retained, message->topic) : 0;
    bool goes_on = strcmp(message->topic, MOVED_TOPIC) == 0 ? refuse(plugin) : stamp_anew(plugin, message, clock, 0);
    devices_heard(&plugin->devices, message->client, written, clock_read(&plugin->clock));
    return goes_on;
}

/* A two-way bridge in this broker has neither a relay nor topic lines to take the wrapping off. */
static bool keeps_wrapping(const struct plugin *plugin, const struct mosquitto *client, const struct link *link) {
    return !(link && link->way == RECEIVES) && is_own_bridge(plugin, client);
}

static bool unwrap(struct plugin *plugin, struct mosquitto_evt_message *message, const struct link *link) {
    const char *wrapped = keeps_wrapping(plugin, message->client, link) ? after(message->topic, WRAPPED) : NULL;
    const char *bare = after(message->topic, BARE), *topic = bare ? bare : wrapped;
    if (topic && (!topic[0] || is_our_own_topic(topic) || (bare && !(link && link_allows(link, bare))))) {
        return refuse(plugin);
    }
    if (topic) {
        memmove(message->topic, topic, strlen(topic) + 1);
    }
    return true;
}

static uint32_t source_of(const struct mosquitto_evt_message *message) {
    return (uint32_t)hash_text(HASH_START, id_of(message->client)) | 1;
}

/* Whether the broker that sent it has the plugin, and so vouches for its stamp. Ask before it is unwrapped. */
static bool is_vouched_for(const struct plugin *plugin, const struct mosquitto_evt_message *message,
                           const struct link *link) {
    return keeps_wrapping(plugin, message->client, link) ? after(message->topic, WRAPPED) != NULL
                                                         : !after(message->topic, BARE);
}

/* With `is_vouched`, a stamp that does not fit shows only that another plugin here has changed the message. If each
 * broker then took it for a new one, it could circle. */
static bool is_new(struct plugin *plugin, struct mosquitto_evt_message *message, bool is_vouched) {
    if (!plugin->routing.largest_packet || (message->retain && !plugin->routing.has_clocks)) {
        return true;
    }
    char text[STAMP_TEXT_SIZE];
    bool is_stamped = find_stamp_text(message->properties, text);
    struct stamp stamp;
    if (!is_stamped || !stamp_parse(text, &stamp) ||
        (!is_vouched && !stamp_fits(stamp, stamp_check(message->topic, message->payloadlen)))) {
        plugin->counts.refused += is_stamped;
        return !plugin->routing.has_clocks || message->qos == 2 || stamp_anew(plugin, message, 0, source_of(message));
    }
    enum sighting sighting = seen_add(&plugin->seen, stamp.origin, stamp.number, plugin->now);
    /* At QoS 2 the broker holds a message until the sender releases it. Dropping a repeat would discard that one. */
    if (message->qos == 2) {
        return true;
    }
    /* An older plugin stamps a birth, which may then come by another way without that stamp. */
    return is_first(plugin, sighting) &&
           (!plugin->routing.has_clocks || !is_sparkplug_birth(message->topic) ||
            is_new_content(plugin, message, source_of(message))) &&
           (!message->retain || !stamp.clock || sort_in(plugin, message, stamp, false));
}

static void count(struct tally *tally, const struct mosquitto_evt_message *message, bool is_duplicate) {
    tally->messages++;
    tally->bytes += message->payloadlen;
    tally->duplicates += is_duplicate;
}

static bool from_bridge(struct plugin *plugin, struct mosquitto_evt_message *message, struct link *link) {
    if (link) {
        announce_time_if_due(plugin, link);
    }
    bool is_vouched = link && is_vouched_for(plugin, message, link);
    if (!unwrap(plugin, message, link)) {
        return false;
    }
    if (is_our_own_topic(message->topic)) {
        return true;
    }
    struct counts before = plugin->counts;
    bool goes_on = is_new(plugin, message, is_vouched);
    if (strcmp(message->topic, MOVED_TOPIC) == 0) {
        plugin->counts.dropped = before.dropped; /* which is of clients' messages */
        return goes_on && announcement_arrives(plugin, message, link);
    }
    if (link) {
        count(&link->received, message, !goes_on);
        struct channel *channel = channel_of(&plugin->channels, message->topic);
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
    if (!plugin->routing.text) {
        return true;
    }
    struct link *link = links_find(&plugin->links, id_of(message->client));
    if (has_bridge_account(plugin, message->client)) {
        bool goes_on = from_bridge(plugin, message, link);
        if (goes_on && link && link->way == RECEIVES) {
            echoes_expect(plugin, message, link);
        }
        return goes_on;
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
