#include "leaving.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "rules/announcements.h"
#include "rules/clients.h"
#include "rules/echoes.h"
#include "rules/messages.h"
#include "rules/repeats.h"
#include "rules/wills.h"

/* A message that we held back would stay in flight for ever. So an empty one goes in its place, for nobody. */
static void refuse(struct plugin *plugin, struct mosquitto_evt_message *message) {
    plugin->counts.refused++;
    char *topic = mosquitto_strdup("$");
    if (topic) {
        message->topic = topic;
        message_drop(message);
    }
}

/* Wills, and other plugins' messages, do not pass us on their way in, so a client can put a stamp of its own on a will.
 * A true one has passed us, unless it `may_be_old`: a crash costs the record of that. */
static bool read_true_stamp(struct plugin *plugin, const struct mosquitto_evt_message *message, bool may_be_old,
                            struct stamp *stamp) {
    char text[STAMP_TEXT_SIZE];
    return find_stamp_text(message->properties, text) && stamp_parse(text, stamp) &&
           (!seen_rules_out(&plugin->seen, stamp->origin, stamp->number) ||
            (may_be_old && stamp->clock <= clock_read(&plugin->clock)));
}

static void stamp_for_link(struct plugin *plugin, struct mosquitto_evt_message *message, struct link *link) {
    struct stamp stamp;
    if (!read_true_stamp(plugin, message, !link->is_past_old_queue, &stamp)) {
        if (can_be_stamped(&plugin->routing, message)) {
            set_stamp(message, wills_stamp(plugin, message, link));
        } else if (has_a_stamp(message)) {
            set_stamp_text(message, NULL);
        }
        return;
    }
    link->is_past_old_queue |= stamp.origin == plugin->origin && message->qos >= plugin->links.qos;
    /* One that this broker did not store, or only repeats, is still a retained value to the next. */
    message->retain |= stamp.clock != 0;
    uint32_t check = stamp_check(message->topic, message->payloadlen);
    if (message->retain && retained_follows_will(&plugin->retained, message->topic, stamp.clock, link->bit)) {
        stamp = next_stamp(plugin, check);
        stamp.clock = retained_publish_late(&plugin->retained, message, 0);
        repeats_keep(plugin, message, stamp, plugin->round_at);
        set_stamp(message, stamp);
    } else if (!stamp_fits(stamp, check)) {
        /* Another plugin has changed it. If each broker then took it for a new message, it could circle. */
        stamp.check = check;
        set_stamp(message, stamp);
    }
}

static void to_link(struct plugin *plugin, struct mosquitto_evt_message *message, struct link *link) {
    struct stamp stamp;
    bool is_announcement = strcmp(message->topic, MOVED_TOPIC) == 0;
    if (is_announcement && !read_true_stamp(plugin, message, false, &stamp)) {
        refuse(plugin, message);
        return;
    }
    /* Mosquitto 2.1.2 crashes if we change a topic for a listener with a mount point. In doubt it goes bare. */
    bool is_wrapped = plugin->has_no_mount_point[(uint16_t)mosquitto_client_port(message->client)];
    char *topic = NULL;
    if (!is_own_bridge(plugin, message->client) && !(topic = prefixed(is_wrapped ? WRAPPED : BARE, message->topic))) {
        refuse(plugin, message);
        return;
    }
    if (is_announcement) {
        announcement_leaves(message, link);
    } else {
        stamp_for_link(plugin, message, link);
        link->sent.messages++;
        link->sent.bytes += message->payloadlen;
    }
    if (topic && is_wrapped) {
        message->topic = topic;
    } else {
        mosquitto_free(topic);
    }
}

/* Of a value that comes out of the broker's store. A birth is to have no clock. */
static struct version stored_version(struct plugin *plugin, const struct mosquitto_evt_message *message) {
    struct stamp stamp;
    uint64_t clock =
        read_true_stamp(plugin, message, true, &stamp) ? stamp.clock : wills_outdated(plugin, message->topic);
    struct version version = retained_found(&plugin->retained, message, clock);
    repeats_found(plugin, message, version.clock);
    version.clock = is_sparkplug_birth(message->topic) ? 0 : version.clock;
    return version;
}

/* A stored value goes to the daemon with its clock. */
static void to_copier(struct plugin *plugin, struct mosquitto_evt_message *message) {
    uint64_t clock = stored_version(plugin, message).clock;
    char clock_text[STAMP_TEXT_SIZE];
    snprintf(clock_text, sizeof clock_text, "%" PRIx64, clock);
    set_stamp_text(message, clock ? clock_text : NULL);
}

/* The daemon checks its table against the broker's count of subscriptions, which includes our links' own. The uptime
 * is published at the same moment as that count, so it says how many those are. */
static void to_collector(const struct plugin *plugin, struct mosquitto_evt_message *message) {
    int held = 0;
    for (const struct link *link = plugin->links.by_name.oldest; link; link = link->entry.newer) {
        held += mosquitto_client_sub_count(mosquitto_client(link->name));
    }
    char text[STAMP_TEXT_SIZE];
    snprintf(text, sizeof text, "%d", held);
    set_stamp_text(message, text);
}

static void to_client(struct plugin *plugin, struct mosquitto_evt_message *message) {
    char text[STAMP_TEXT_SIZE];
    if (!find_stamp_text(message->properties, text)) {
        wills_note_unstamped(plugin, message->topic);
        return;
    }
    /* It is a stored value that has come late, and no news. The daemon would take it for one that it has asked for. */
    message->retain |= strchr(text, '=') && !after(id_of(message->client), COPIER_IDS);
    /* Before MQTT 5 no properties are sent. And Mosquitto 2.1.2 never frees our copy of the properties if a bridge
     * remaps the topic, so the operator's own bridge keeps a stamp that only a copy could take away. */
    if (mosquitto_client_protocol_version(message->client) == 5 &&
        (!is_own_bridge(plugin, message->client) || is_only_a_stamp(message->properties))) {
        set_stamp_text(message, NULL);
    }
}

/* Whatever is on our topics and lacks our secret is a will. */
static void to_daemon(struct plugin *plugin, struct mosquitto_evt_message *message) {
    char text[STAMP_TEXT_SIZE];
    if (find_stamp_text(message->properties, text) && strcmp(text, plugin->secret) == 0) {
        message->properties = NULL;
    } else {
        refuse(plugin, message);
    }
}

bool message_leaves(struct plugin *plugin, struct mosquitto_evt_message *message) {
    const char *id = id_of(message->client);
    struct survey *survey;
    if (after(message->topic, PLUGIN_TOPICS)) {
        to_daemon(plugin, message);
    } else if (has_bridge_id(message->client)) {
        struct link *link = links_find(&plugin->links, id);
        if (link && !is_our_own_topic(message->topic)) {
            if (echoes_catch(plugin, message, link)) {
                return false;
            }
            to_link(plugin, message, link);
        } else if (!link && plugin->routing.text && !has_bridge_account(plugin, message->client)) {
            to_client(plugin, message);
        }
    } else if (!message->qos && after(id, SURVEYOR_IDS) && (survey = surveys_find(&plugin->surveys, message->client))) {
        if (message->retain) {
            survey_note(&plugin->surveys, survey, message, stored_version(plugin, message));
        }
        return false; /* at QoS 0 nothing stays in flight */
    } else if (message->retain && is_copier(&plugin->routing, message->client)) {
        to_copier(plugin, message);
    } else if (after(id, COLLECTOR_IDS) && strcmp(message->topic, "$SYS/broker/uptime") == 0) {
        to_collector(plugin, message);
    } else {
        to_client(plugin, message);
    }
    return true;
}
