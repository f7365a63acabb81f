#include "rules/wills.h"

#include "rules/messages.h"
#include "rules/repeats.h"

struct will {
    struct entry entry; /* by its content and its address, which the next message can get once this one is sent */
    struct stamp stamp;
    uint64_t seen_at, edition;
    uint64_t device;  /* the key of the client that it is taken to be of, or 0 */
    uint64_t sent_to; /* a bit for each link */
    bool is_in_doubt; /* whether it came before the last value on its topic */
};

static const struct device *writer_of(const struct plugin *plugin, const char *topic) {
    return devices_writer(&plugin->devices, retained_key(&plugin->retained, topic));
}

/* In doubt it is another, for twice is better than never. */
static bool is_the_same(const struct plugin *plugin, const struct will *will, uint8_t qos, const struct link *link) {
    bool is_recent = will->seen_at > plugin->wills.moment, was_sent = will->sent_to & link->bit;
    if (!qos) {
        return is_recent && !was_sent;
    }
    if (!was_sent) {
        return is_recent || link->grown_in <= will->edition; /* then it was queued there, ahead of any later one */
    }
    /* A link that reconnects sends again what was in flight. Another will would have taken another connect. */
    const struct device *device = devices_find(&plugin->devices, will->device);
    return is_recent || (link->away_since && device && device->connected_at < will->seen_at);
}

/* The will replaced what the broker had by then. Only what has come from afar since, or what a client that has moved
 * has said there, can be newer. */
static void date(struct plugin *plugin, const struct mosquitto_evt_message *message, const struct link *link,
                 struct will *will) {
    const struct device *device = writer_of(plugin, message->topic);
    uint64_t sent_at = link->away_since ? link->away_since : will->seen_at;
    uint64_t time = link->away_since || !plugin->wills.timed_out ? sent_at : plugin->wills.timed_out;
    bool has_moved = false;
    /* In an old queue, it is of an earlier connection than one that is still there. */
    if (device && (device->left_at || !link->away_since)) {
        time = device_last_heard(&plugin->devices, device);
        sent_at = device->left_at ? device->left_at : sent_at;
        has_moved = device_has_moved(&plugin->devices, device);
        will->device = device->entry.key;
    }
    struct retained_topic topic = retained_of(&plugin->retained, message->topic);
    bool was_replaced = topic.came_at > sent_at;
    if ((was_replaced || has_moved) && topic.newest.clock > time) {
        will->stamp.clock = time;
        /* Unless it has waited in the queue, it has just gone to the subscribers here, and into the store. */
        if (!link->away_since) {
            repeats_send(plugin, message->topic, message->qos, true);
        }
        return;
    }
    will->is_in_doubt = !was_replaced && (!device || topic.newest.clock > device->left_at);
    will->stamp.clock = retained_publish_late(&plugin->retained, message, time);
    repeats_keep(plugin, message, will->stamp, sent_at < plugin->round_at ? sent_at : plugin->round_at);
    if (was_replaced) {
        repeats_send(plugin, message->topic, message->qos, true);
    }
    /* The next will on that topic is another client's. */
    if (will->device && device->left_at && !has_moved) {
        table_forget(&plugin->devices.writers, retained_key(&plugin->retained, message->topic));
    }
}

struct stamp wills_stamp(struct plugin *plugin, const struct mosquitto_evt_message *message, const struct link *link) {
    struct table *stamped = &plugin->wills.stamped;
    uint64_t key = hash_bytes(HASH_START + message->qos, &message->topic, sizeof message->topic);
    key = hash_bytes(hash_text(key, message->topic), message->payload, message->payloadlen);
    struct will spare = {0}, *will = table_put(stamped, key, sizeof *will);
    will = will ? will : &spare;
    table_trim(stamped, MOST_WILLS);
    if (!will->seen_at || !is_the_same(plugin, will, message->qos, link)) {
        struct stamp stamp = next_stamp(plugin, stamp_check(message->topic, message->payloadlen));
        *will = (struct will){will->entry, stamp, clock_read(&plugin->clock), plugin->links.edition, 0, 0, false};
        if (message->retain) {
            date(plugin, message, link, will);
        }
    }
    will->sent_to |= link->bit;
    if (will->is_in_doubt) {
        retained_note_will(&plugin->retained, message->topic, link->bit);
    }
    return will->stamp;
}

uint64_t wills_outdated(const struct plugin *plugin, const char *topic) {
    const struct device *device = writer_of(plugin, topic);
    bool is_outdated = device && device->left_at && device_has_moved(&plugin->devices, device) &&
                       retained_of(&plugin->retained, topic).newest.clock > device->heard_at;
    return is_outdated ? device->heard_at : 0;
}

void wills_note_unstamped(struct plugin *plugin, const char *topic) {
    plugin->wills.unstamped = plugin->routing.takes_over ? retained_key(&plugin->retained, topic) : 0;
}

void wills_end_moment(struct plugin *plugin) {
    plugin->wills.moment = clock_read(&plugin->clock);
    plugin->wills.timed_out = plugin->wills.unstamped = 0;
}

void wills_note_departure(struct plugin *plugin, const struct device *device, int reason) {
    /* After 2.1.2 the broker sends a will before it tells us of the disconnect, so we cannot withhold it. */
    const char *topic = repeats_topic(&plugin->repeats, plugin->wills.unstamped);
    if (device && topic && writer_of(plugin, topic) == device && wills_outdated(plugin, topic)) {
        repeats_send(plugin, topic, 0, true);
    }
    wills_end_moment(plugin);
    plugin->wills.timed_out = device && reason == MOSQ_ERR_KEEPALIVE ? device->heard_at : 0;
}
