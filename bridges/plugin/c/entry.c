/* Bridgewright's plugin for Mosquitto 2.1. It stamps each message where it enters the fleet, drops those that it has
 * seen before, and sets what each link carries. It changes no access rule, and does nothing until it has a routing
 * table.
 *
 * This file has the broker's entry points. Read on at arriving.c and leaving.c, which follow a message into the broker
 * and out of it.
 *
 * They apply rules/ to what memory/ holds. disk/ keeps that over a restart, and base/ knows nothing of the rest. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "arriving.h"
#include "daemon.h"
#include "disk/state.h"
#include "leaving.h"
#include "rules/announcements.h"
#include "rules/clients.h"
#include "rules/echoes.h"
#include "rules/messages.h"
#include "rules/repeats.h"
#include "rules/wills.h"

#define EXPORTED __attribute__((visibility("default")))

static void on_connect(struct plugin *plugin, const struct mosquitto *client) {
    note_presence(plugin, client, false);
    if (is_surveyor(&plugin->routing, client)) {
        surveys_begin(&plugin->surveys, client);
    }
    if (!after(id_of(client), OUR_IDS)) {
        uint64_t time = clock_read(&plugin->clock);
        devices_connected(&plugin->devices, client, time);
        announce_connect(plugin, client, time);
    }
}

static void on_disconnect(struct plugin *plugin, const struct mosquitto_evt_client *event, bool keeps_session) {
    uint64_t time = clock_read(&plugin->clock);
    struct link *link = links_find(&plugin->links, id_of(event->client));
    note_presence(plugin, event->client, keeps_session);
    surveys_end(&plugin->surveys, event->client);
    if (link) {
        announce_link_down(link, time);
    }
    wills_note_departure(plugin, devices_disconnected(&plugin->devices, event, keeps_session, time), event->reason);
}

/* A one-way bridge subscribes to all that is shared, only because its topic lines cannot remap otherwise. So that
 * becomes its probe topic, which it has anyway. What it has left from a time without us goes too. */
static void on_subscribe(struct plugin *plugin, struct mosquitto_evt_subscribe *event) {
    struct link *link = has_bridge_id(event->client) ? links_find(&plugin->links, id_of(event->client)) : NULL;
    char *probe;
    if (link && link->way == SENDS && !strstr(event->data.topic_filter, PROBE_TOPICS) &&
        (probe = prefixed(PROBE_TOPICS, link->name))) {
        links_unsubscribe_stray(&plugin->links, link, event->data.topic_filter);
        event->data.topic_filter = probe;
    }
}

static void on_tick(struct plugin *plugin) {
    plugin->now = steady_time() / SECOND;
    plugin->devices.checked_at = plugin->round_at = clock_read(&plugin->clock);
    wills_end_moment(plugin);
    links_tick(&plugin->links, plugin->now);
    announcements_tick(plugin);
    repeats_tick(plugin);
    report_if_due(plugin);
}

static int on_event(int event, void *event_data, void *user_data) {
    struct plugin *plugin = user_data;
    if (event == MOSQ_EVT_MESSAGE_OUT) {
        return message_leaves(plugin, event_data) ? MOSQ_ERR_SUCCESS : MOSQ_ERR_ACL_DENIED;
    }
    echoes_forget(plugin);
    if (event == MOSQ_EVT_MESSAGE_IN) {
        /* Once the wall clock is set back, the broker gives no tick until that clock has caught up. */
        if (wall_time() < plugin->ticked_at) {
            on_tick(plugin);
        }
        message_arrives(plugin, event_data);
    } else if (event == MOSQ_EVT_TICK) {
        plugin->ticked_at = wall_time();
        on_tick(plugin);
    } else if (event == MOSQ_EVT_SUBSCRIBE) {
        on_subscribe(plugin, event_data);
    } else if (event == MOSQ_EVT_CONNECT) {
        on_connect(plugin, ((struct mosquitto_evt_client *)event_data)->client);
    } else {
        on_disconnect(plugin, event_data, event == MOSQ_EVT_CLIENT_OFFLINE);
    }
    return MOSQ_ERR_SUCCESS;
}

static bool routing_read(FILE *file, struct plugin *plugin) {
    char *text = NULL;
    size_t size = 0;
    if (getdelim(&text, &size, '\0', file) < 0) {
        free(text);
        return false;
    }
    return follow_routing_table(plugin, text);
}

static void load(struct plugin *plugin, const char *name, bool (*read)(FILE *, struct plugin *)) {
    FILE *file = saver_open(&plugin->saver, name);
    if (file) {
        if (!read(file, plugin)) {
            mosquitto_log_printf(MOSQ_LOG_WARNING, "Bridgewright: %s is damaged or of another version, and is ignored.",
                                 name);
        }
        fclose(file);
    }
}

static void destroy(struct plugin *plugin) {
    struct table *tables[] = {&plugin->links.by_name,
                              &plugin->links.planned,
                              &plugin->links.replies,
                              &plugin->links.wildcards,
                              &plugin->links.sentries,
                              &plugin->channels.by_filter,
                              &plugin->channels.wildcards,
                              &plugin->retained.topics,
                              &plugin->devices.connected,
                              &plugin->devices.departed,
                              &plugin->devices.writers,
                              &plugin->wills.stamped,
                              &plugin->offline};
    for (size_t place = 0; place < sizeof tables / sizeof *tables; place++) {
        table_trim(tables[place], 0);
    }
    repeats_trim(&plugin->repeats, 0);
    surveys_end_all(&plugin->surveys);
    saver_stop(&plugin->saver);
    seen_free(&plugin->seen);
    routing_free(&plugin->routing);
    free(plugin->parts.text);
    free(plugin->daemon_user);
    free(plugin);
}

/* An option that is passed over might have been meant to name the daemon's account, so it stops the start. */
static bool take_options(struct plugin *plugin, const struct mosquitto_opt *options, int count) {
    if (count > 1 || (count == 1 && strcmp(options[0].key, "daemon_user") != 0)) {
        mosquitto_log_printf(MOSQ_LOG_ERR, "Bridgewright: the only option is one plugin_opt_daemon_user.");
        return false;
    }
    plugin->daemon_user = count ? strdup(options[0].value) : NULL;
    return !count || plugin->daemon_user;
}

static bool choose_at_random(uint64_t *number) { return getrandom(number, sizeof *number, 0) == sizeof *number; }

EXPORTED int mosquitto_plugin_version(int count, const int *supported) {
    for (int place = 0; place < count; place++) {
        if (supported[place] == PLUGIN_API_VERSION) {
            return PLUGIN_API_VERSION;
        }
    }
    return -1;
}

EXPORTED int mosquitto_plugin_init(mosquitto_plugin_id_t *id, void **user_data, const struct mosquitto_opt *options,
                                   int count) {
    struct plugin *plugin = calloc(1, sizeof *plugin);
    if (!plugin) {
        return MOSQ_ERR_UNKNOWN;
    }
    struct stamp secret = {0};
    /* The seeds keep a client from choosing two topics with one hash. */
    if (!take_options(plugin, options, count) || !choose_at_random(&plugin->origin) ||
        !choose_at_random(&secret.origin) || !choose_at_random(&plugin->links.seed) ||
        !choose_at_random(&plugin->retained.seed)) {
        destroy(plugin);
        return MOSQ_ERR_UNKNOWN;
    }
    *user_data = plugin;
    plugin->origin >>= 64 - SHORT_ORIGIN_BITS;
    stamp_format(secret, plugin->secret);
    plugin->now = steady_time() / SECOND;
    plugin->stopped_at = clock_read(&plugin->clock);
    saver_start(&plugin->saver, mosquitto_persistence_location());
    load(plugin, ROUTING_FILE, routing_read);
    load(plugin, STATE_FILE, state_read);
    for (struct link *link = plugin->links.by_name.oldest; link; link = link->entry.newer) {
        announce_link_down(link, plugin->stopped_at);
    }
    mosquitto_plugin_set_info(id, "bridgewright", "1");
    const int events[] = {MOSQ_EVT_MESSAGE_IN, MOSQ_EVT_MESSAGE_OUT,    MOSQ_EVT_TICK,     MOSQ_EVT_CONNECT,
                          MOSQ_EVT_DISCONNECT, MOSQ_EVT_CLIENT_OFFLINE, MOSQ_EVT_SUBSCRIBE};
    for (size_t place = 0; place < sizeof events / sizeof *events; place++) {
        if (mosquitto_callback_register(id, events[place], on_event, NULL, plugin)) {
            return MOSQ_ERR_UNKNOWN;
        }
    }
    return MOSQ_ERR_SUCCESS;
}

EXPORTED int mosquitto_plugin_cleanup(void *user_data, const struct mosquitto_opt *options, int count) {
    (void)options;
    (void)count;
    struct plugin *plugin = user_data;
    if (plugin) {
        plugin->stopped_at = clock_read(&plugin->clock);
        if (plugin->saver.directory && !saver_write(&plugin->saver, STATE_FILE, state_write, plugin)) {
            mosquitto_log_printf(MOSQ_LOG_WARNING, "Bridgewright: %s cannot be written in %s: %s.", STATE_FILE,
                                 plugin->saver.directory, strerror(errno));
        }
        destroy(plugin);
    }
    return MOSQ_ERR_SUCCESS;
}
