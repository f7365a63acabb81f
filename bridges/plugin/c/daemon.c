#include "daemon.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rules/clients.h"
#include "rules/messages.h"
#include "rules/repeats.h"

#define HELLO_TOPIC "$bridgewright/hello"     /* which a daemon sends when it connects */
#define RESTING_TOPIC "$bridgewright/resting" /* orchestrator/runtime/watch/resting.py says what that is */
#define NUMBER " %" PRIu64

/* What this plugin can do that the first release of it could not. bridges/plugin/status.py has their meanings. */
#define ABILITIES "surveys one-way short"

enum { STATUS_SECONDS = 2, AT_REST_SECONDS = 60 };
enum { MOST_CHANNELS_REPORTED = 200 }; /* the others have their turn in the next reports */

/* A payload that is being written. */
struct text {
    char *bytes;
    size_t length;
};

static void send_text(const struct plugin *plugin, FILE *stream, struct text *text, const char *client_id,
                      const char *topic) {
    if (fclose(stream) == 0 && text->bytes) {
        publish_bytes(client_id, topic, text->bytes, text->length, 0, plugin->secret);
    }
    free(text->bytes);
}

static void write_tally(FILE *stream, const char *kind, struct tally tally, const char *name) {
    if (tally.messages) {
        fprintf(stream, "%s" NUMBER NUMBER NUMBER " %s\n", kind, tally.messages, tally.bytes, tally.duplicates, name);
    }
}

static void write_channels(FILE *stream, struct table *channels) {
    struct channel *next = channels->oldest;
    for (int room = MOST_CHANNELS_REPORTED; next && room > 0;) {
        struct channel *channel = next;
        next = channel->entry.newer;
        if (channel->has_news) {
            write_tally(stream, "channel", channel->received, channel->filter);
            channel->has_news = false;
            table_put(channels, channel->entry.key, sizeof *channel);
            room--;
        }
    }
}

static void report_routing_table(struct plugin *plugin) {
    const char *text = plugin->routing.text ? strchr(plugin->routing.text, '\n') + 1 : "";
    publish(NULL, PLUGIN_TOPICS "in-force", text, 1, plugin->secret);
    plugin->owes_routing_table = false;
}

static void report_status(struct plugin *plugin) {
    struct text text = {0};
    FILE *stream = open_memstream(&text.bytes, &text.length);
    if (!stream) {
        return;
    }
    struct counts counts = plugin->counts;
    fprintf(stream, "status 1\ncounts" NUMBER NUMBER NUMBER NUMBER NUMBER NUMBER NUMBER NUMBER "\n%s", counts.stamped,
            counts.dropped, counts.unknown, counts.refused, counts.superseded, counts.requests,
            plugin->devices.taken_over, plugin->devices.spared, saver_works(&plugin->saver) ? "" : "unsaved\n");
    fprintf(stream, "able " ABILITIES "\n");
    for (const struct link *link = plugin->links.by_name.oldest; link; link = link->entry.newer) {
        write_tally(stream, "received", link->received, link->name);
        write_tally(stream, "sent", link->sent, link->name);
        /* One is its probe topic. After a crash, the broker's database can have more, and no API lists them. */
        if (link->session && link->way != RECEIVES && link->others > 1) {
            fprintf(stream, "surplus %s\n", link->name);
        }
    }
    write_channels(stream, &plugin->channels.by_filter);
    uint64_t before = plugin->reported;
    plugin->reported = fflush(stream) == 0 ? hash_bytes(HASH_START, text.bytes, text.length) : 0;
    if (plugin->is_resting && plugin->reported == before) {
        fclose(stream);
        free(text.bytes);
        return;
    }
    fprintf(stream, "time" NUMBER "\n", wall_time());
    send_text(plugin, stream, &text, NULL, PLUGIN_TOPICS "status");
}

/* The status goes first, so that a daemon which knows of this plugin also knows what it can do. */
static void report(struct plugin *plugin) {
    plugin->reported_at = plugin->now;
    report_status(plugin);
    if (plugin->owes_routing_table) {
        report_routing_table(plugin);
    }
}

void report_if_due(struct plugin *plugin) {
    if (plugin->now >= plugin->reported_at + (plugin->is_resting ? AT_REST_SECONDS : STATUS_SECONDS)) {
        report(plugin);
    }
}

bool follow_routing_table(struct plugin *plugin, char *text) {
    if (!routing_parse(text, &plugin->routing)) {
        return false;
    }
    links_follow(&plugin->links, &plugin->routing);
    channels_follow(&plugin->channels, &plugin->routing);
    /* From now on values replace each other unseen, so the clocks would soon describe values that are gone. */
    if (!plugin->routing.has_clocks) {
        table_trim(&plugin->retained.topics, 0);
        repeats_trim(&plugin->repeats, 0);
        surveys_end_all(&plugin->surveys);
    }
    return true;
}

static bool take_routing_table(struct plugin *plugin, const struct mosquitto_evt_message *message) {
    enum part_result result =
        routing_add_part(&plugin->parts, user_of(message->client), message->payload, message->payloadlen);
    if (result != PART_LAST) {
        return result == PART_KEPT;
    }
    char *text = plugin->parts.text;
    plugin->parts.text = NULL;
    if (!follow_routing_table(plugin, text)) {
        return false;
    }
    saver_save_routing_table(&plugin->saver, text);
    report_routing_table(plugin);
    return true;
}

/* The question is a topic on each line. The answer has the clock of its deletion, or 0, on each line. */
static bool tell_deletions(const struct plugin *plugin, const struct mosquitto_evt_message *message) {
    struct text text = {0};
    char *question = message->payloadlen ? strndup(message->payload, message->payloadlen) : NULL, *rest = NULL;
    FILE *stream = question ? open_memstream(&text.bytes, &text.length) : NULL;
    if (!stream) {
        free(question);
        return false;
    }
    for (const char *topic = strtok_r(question, "\n", &rest); topic; topic = strtok_r(NULL, "\n", &rest)) {
        fprintf(stream, "%" PRIx64 "\n", is_sparkplug_birth(topic) ? 0 : retained_deleted_at(&plugin->retained, topic));
    }
    free(question);
    send_text(plugin, stream, &text, id_of(message->client), PLUGIN_TOPICS "deletions");
    return true;
}

static bool tell_survey(struct plugin *plugin, const struct mosquitto_evt_message *message) {
    struct text text = {0};
    FILE *stream = open_memstream(&text.bytes, &text.length);
    if (!stream) {
        return false;
    }
    const struct survey *survey = surveys_find(&plugin->surveys, message->client);
    if (!survey_answer(survey, &plugin->retained, message->payload, message->payloadlen, stream) || ferror(stream)) {
        fclose(stream);
        free(text.bytes);
        return false;
    }
    send_text(plugin, stream, &text, id_of(message->client), PLUGIN_TOPICS "survey");
    return true;
}

static bool is_daemon(const struct plugin *plugin, const struct mosquitto *client) {
    const char *user = user_of(client);
    if (is_own_bridge(plugin, client) || has_bridge_id(client)) {
        return false;
    }
    if (plugin->daemon_user) {
        return strcmp(user, plugin->daemon_user) == 0;
    }
    /* The config names no account, so we go by what the daemon has shown us. */
    const char *sender = plugin->routing.text ? plugin->routing.users[0] : "";
    if (!user[0]) {
        return !sender[0] && !plugin->daemon_has_account;
    }
    bool is_only_the_bridges = sender[0] && strcmp(user, sender) != 0 && has_bridge_account(plugin, client);
    return strcmp(user, "bridgewright-daemon") == 0 || (strcmp(user, "bridgewright") == 0 && !is_only_the_bridges);
}

/* A routing table can be large, so other accounts get it once a second at most. The rest wait for the next report. */
static void greet(struct plugin *plugin, const struct mosquitto *client) {
    plugin->owes_routing_table = true;
    plugin->is_resting = false;
    plugin->daemon_has_account |= user_of(client)[0] && after(id_of(client), COLLECTOR_IDS);
    if (!is_daemon(plugin, client)) {
        publish(id_of(client), PLUGIN_TOPICS "refusing", "", 1, plugin->secret);
        if (plugin->greeted_at == plugin->now) {
            return;
        }
        plugin->greeted_at = plugin->now;
    }
    report(plugin);
}

bool daemon_message(struct plugin *plugin, struct mosquitto_evt_message *message) {
    if (strcmp(message->topic, HELLO_TOPIC) == 0) {
        greet(plugin, message->client);
        return true;
    }
    if (strcmp(message->topic, RESTING_TOPIC) == 0 && is_daemon(plugin, message->client)) {
        plugin->is_resting = message->payloadlen > 0;
        return true;
    }
    const char *subject = after(message->topic, PLUGIN_TOPICS);
    if (!subject) {
        return false;
    }
    bool is_done =
        is_daemon(plugin, message->client) && ((strcmp(subject, "order") == 0 && take_routing_table(plugin, message)) ||
                                               (strcmp(subject, "deletions") == 0 && tell_deletions(plugin, message)) ||
                                               (strcmp(subject, "survey") == 0 && tell_survey(plugin, message)));
    plugin->counts.refused += !is_done;
    message_drop(message);
    return true;
}
