#include "rules/announcements.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rules/clients.h"
#include "rules/messages.h"

/* Keys that stand for no client. An end of a link that has just connected ASKS for the time, and the other ANSWERS. */
enum { TELLS, ASKS, ANSWERS };

enum {
    KEY_DIGITS = 16,
    TEXT_SIZE = KEY_DIGITS + 1 + 16 + 1,
    TELLING_PERIOD = 60 * SECOND, /* in which clocks drift apart by some milliseconds */
    LEAST_JUMP = SECOND / 100,    /* that the links are told of at once */
    RESENT_EACH_SECOND = 500,     /* on one link; a flood would crowd out clients' QoS 0 messages */
};

static void send_to(const char *client_id, const struct announcement *announcement, int qos) {
    char text[TEXT_SIZE], stamp_text[STAMP_TEXT_SIZE];
    int length = snprintf(text, sizeof text, "%016" PRIx64 " %" PRIx64, announcement->key, announcement->time);
    struct stamp stamp = announcement->stamp;
    stamp.check = stamp_check(MOVED_TOPIC, (uint32_t)length);
    stamp_format(stamp, stamp_text);
    publish(client_id, MOVED_TOPIC, text, qos, stamp_text);
}

static bool parse(const struct mosquitto_evt_message *message, struct announcement *announcement) {
    char text[TEXT_SIZE] = "";
    if (message->payloadlen <= KEY_DIGITS || message->payloadlen >= sizeof text) {
        return false;
    }
    memcpy(text, message->payload, message->payloadlen);
    announcement->key = strtoull(text, NULL, 16);
    announcement->time = clock_parse(text + KEY_DIGITS + 1);
    return announcement->time && strlen(text) == message->payloadlen &&
           strspn(text, "0123456789abcdef") == KEY_DIGITS && text[KEY_DIGITS] == ' ';
}

static void keep(struct announcements *announcements, struct announcement announcement) {
    announcements->latest[announcements->count++ % MOST_ANNOUNCEMENTS] = announcement;
}

void announce_connect(struct plugin *plugin, const struct mosquitto *client, uint64_t time) {
    if (plugin->routing.takes_over && !after(id_of(client), "auto-")) { /* those are the ids that a broker makes up */
        struct announcement announcement = {device_key(client), time, time, next_stamp(plugin, 0)};
        keep(&plugin->announcements, announcement);
        send_to(NULL, &announcement, 0);
    }
}

/* To all links if there is no id. */
static void tell_time(struct plugin *plugin, const char *client_id, uint64_t key) {
    struct announcement announcement = {key, clock_read(&plugin->clock), 0, next_stamp(plugin, 0)};
    plugin->counts.stamped--; /* which is of what clients have done */
    /* At QoS 1 the question lines up behind the link's queue, and so shows us where that ends. */
    send_to(client_id, &announcement, key == ASKS);
}

/* A mount point would be cut off the topic of a message that we address to the link. */
static bool can_address(const struct plugin *plugin, const struct link *link) {
    const struct mosquitto *session = mosquitto_client(link->name);
    return is_own_bridge(plugin, session) || plugin->has_no_mount_point[(uint16_t)mosquitto_client_port(session)];
}

void announce_link_down(struct link *link, uint64_t time) {
    link->away_since = link->away_since ? link->away_since : time;
    link->contact.told_at = link->contact.owed = 0;
}

void announce_time_if_due(struct plugin *plugin, struct link *link) {
    struct contact *contact = &link->contact;
    if (contact->told_at && plugin->round_at < contact->told_at + TELLING_PERIOD) {
        return;
    }
    if (can_address(plugin, link)) {
        tell_time(plugin, link->name, !contact->told_at || link->away_since ? ASKS : TELLS);
        contact->told_at = plugin->clock.last;
    } else {
        link->away_since = 0;
    }
}

void announcement_leaves(const struct mosquitto_evt_message *message, struct link *link) {
    struct announcement announcement;
    if (link->away_since && parse(message, &announcement) && announcement.key == ASKS) {
        link->away_since = 0;
    }
}

/* The latest go first, for their wills are still to come. Each has its first stamp, and is dropped where it is known.
 */
static void send_again(const struct announcements *announcements, struct link *link) {
    struct contact *contact = &link->contact;
    for (int room = RESENT_EACH_SECOND; room > 0 && contact->owed; room--) {
        const struct announcement *announcement = &announcements->latest[--contact->owed % MOST_ANNOUNCEMENTS];
        if (announcements->count - contact->owed > MOST_ANNOUNCEMENTS || announcement->heard_at < contact->owed_from) {
            contact->owed = 0;
        } else {
            send_to(link->name, announcement, 0);
        }
    }
}

/* The link has been down, at one end or the other. It is sure to have worked shortly before it last told us the time.
 */
static void catch_up(struct plugin *plugin, struct link *link, uint64_t key) {
    struct contact *contact = &link->contact;
    if (key == ASKS) {
        tell_time(plugin, link->name, ANSWERS);
    }
    if (!contact->owed && link->way != RECEIVES) {
        contact->owed_from = (contact->heard_at ? contact->heard_at : plugin->clock.last) - TELLING_PERIOD;
        contact->owed = plugin->announcements.count;
        send_again(&plugin->announcements, link);
    }
}

void announcements_tick(struct plugin *plugin) {
    if (plugin->clock.gained >= LEAST_JUMP) {
        plugin->clock.gained = 0;
        if (plugin->links.by_name.count) {
            tell_time(plugin, NULL, TELLS);
        }
    }
    if (plugin->announcements.resent_at != plugin->now) {
        plugin->announcements.resent_at = plugin->now;
        for (struct link *link = plugin->links.by_name.oldest; link; link = link->entry.newer) {
            send_again(&plugin->announcements, link);
        }
    }
}

bool announcement_arrives(struct plugin *plugin, const struct mosquitto_evt_message *message, struct link *link) {
    struct announcement announcement;
    char text[STAMP_TEXT_SIZE];
    if (!parse(message, &announcement)) {
        plugin->counts.refused++;
        return false;
    }
    clock_hear(&plugin->clock, announcement.time);
    announcement.heard_at = clock_read(&plugin->clock);
    if (announcement.key <= ANSWERS) {
        if (link && announcement.key != TELLS && can_address(plugin, link)) {
            catch_up(plugin, link, announcement.key);
        }
        if (link) {
            link->contact.heard_at = announcement.heard_at;
        }
        return false;
    }
    if (plugin->routing.takes_over && find_stamp_text(message->properties, text) &&
        stamp_parse(text, &announcement.stamp)) {
        keep(&plugin->announcements, announcement);
        devices_moved(&plugin->devices, announcement.key, announcement.time);
    }
    return plugin->routing.takes_over;
}
