/* The broker's entry points. plugin.h says what the plugin is. */
#include "plugin.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <time.h>

#include "clients.h"
#include "messages.h"
#include "state.h"

#define EXPORTED __attribute__((visibility("default")))

enum {
    STATUS_SECONDS = 2,
    STARTING_SECONDS = 10, /* in which the links deliver the wills from before the start */
    MICROSECONDS = 1000000,
};

static uint64_t seconds_now(void) {
    struct timespec now = {0};
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec;
}

uint64_t wall_time(void) {
    struct timespec now = {0};
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint64_t)now.tv_sec * MICROSECONDS + (uint64_t)(now.tv_nsec / 1000);
}

static void on_connect(struct plugin *plugin, const struct mosquitto_evt_client *event) {
    char announcement[ANNOUNCEMENT_SIZE], text[STAMP_TEXT_SIZE];
    note_presence(plugin, event->client, false);
    if (devices_connected(&plugin->devices, event->client, wall_time(), announcement) && plugin->order.takes_over) {
        stamp_format(next_stamp(plugin, stamp_check(MOVED_TOPIC, (uint32_t)strlen(announcement))), text);
        publish(NULL, MOVED_TOPIC, announcement, 0, text);
    }
}

/* A will counts as published when its client was last heard, so it loses to what that has since said elsewhere. */
static void on_disconnect(struct plugin *plugin, const struct mosquitto_evt_client *event) {
    plugin->late.topic = NULL;
    devices_disconnected(&plugin->devices, event->client);
    if (!after(id_of(event->client), OUR_IDS) && plugin->now >= plugin->started_at + STARTING_SECONDS) {
        uint64_t keepalive = (uint64_t)mosquitto_client_keepalive(event->client), now = wall_time();
        uint64_t silence = event->reason == MOSQ_ERR_KEEPALIVE ? (keepalive * 3 / 2 + 1) * MICROSECONDS : 0;
        plugin->will_time = now > silence ? now - silence : 0;
    }
}

static void on_tick(struct plugin *plugin) {
    plugin->now = seconds_now();
    plugin->late.topic = NULL;
    links_tick(&plugin->links, plugin->now);
    if (plugin->now >= plugin->reported_at + STATUS_SECONDS) {
        report(plugin);
    }
}

static int on_event(int event, void *event_data, void *user_data) {
    struct plugin *plugin = user_data;
    if (event == MOSQ_EVT_MESSAGE_OUT) {
        message_leaves(plugin, event_data);
    } else if (event == MOSQ_EVT_MESSAGE_IN) {
        /* Once the wall clock is set back, the broker gives no tick until that clock has caught up. */
        if (wall_time() < plugin->ticked_at) {
            on_tick(plugin);
        }
        message_arrives(plugin, event_data);
    } else if (event == MOSQ_EVT_TICK) {
        plugin->ticked_at = wall_time();
        on_tick(plugin);
    } else if (event == MOSQ_EVT_CONNECT) {
        on_connect(plugin, event_data);
    } else {
        note_presence(plugin, ((struct mosquitto_evt_client *)event_data)->client, event == MOSQ_EVT_CLIENT_OFFLINE);
        on_disconnect(plugin, event_data);
    }
    return MOSQ_ERR_SUCCESS;
}

static bool order_read(FILE *file, struct plugin *plugin) {
    char *text = NULL;
    size_t size = 0;
    if (getdelim(&text, &size, '\0', file) < 0) {
        free(text);
        return false;
    }
    return follow_order(plugin, text);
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
    struct table *tables[] = {&plugin->links.by_name,     &plugin->links.ordered,   &plugin->links.replies,
                              &plugin->channels.levels,   &plugin->retained.topics, &plugin->devices.connected,
                              &plugin->devices.takeovers, &plugin->offline};
    for (size_t place = 0; place < sizeof tables / sizeof *tables; place++) {
        table_trim(tables[place], 0);
    }
    saver_stop(&plugin->saver);
    seen_free(&plugin->seen);
    order_free(&plugin->order);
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
    stamp_format(secret, plugin->secret);
    plugin->started_at = plugin->now = seconds_now();
    plugin->will_time = wall_time();
    saver_start(&plugin->saver, mosquitto_persistence_location());
    load(plugin, ORDER_FILE, order_read);
    load(plugin, STATE_FILE, state_read);
    mosquitto_plugin_set_info(id, "bridgewright", "1");
    const int events[] = {MOSQ_EVT_MESSAGE_IN, MOSQ_EVT_MESSAGE_OUT, MOSQ_EVT_TICK,
                          MOSQ_EVT_CONNECT,    MOSQ_EVT_DISCONNECT,  MOSQ_EVT_CLIENT_OFFLINE};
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
        if (plugin->saver.directory && !saver_write(&plugin->saver, STATE_FILE, state_write, plugin)) {
            mosquitto_log_printf(MOSQ_LOG_WARNING, "Bridgewright: %s cannot be written in %s: %s.", STATE_FILE,
                                 plugin->saver.directory, strerror(errno));
        }
        destroy(plugin);
    }
    return MOSQ_ERR_SUCCESS;
}
