#include "rules/echoes.h"

#include <string.h>

#include "base/matching.h"
#include "rules/messages.h"

struct arrival {
    struct plugin *plugin;
    struct link *link;
    uint8_t qos;
};

static void meet_route(uint64_t key, void *context) {
    struct arrival *arrival = context;
    struct links *links = &arrival->plugin->links;
    struct echo *echo = &arrival->plugin->echo;
    const struct route *route = table_find(&links->planned, key);
    if (route) {
        echo->peer = arrival->link->peer;
    }
    if (route && arrival->qos && echo->count < MOST_LOWERED && links_add_sentry(links, arrival->link, route->filter)) {
        links_subscribe(route, 0);
        echo->lowered[echo->count++] = route;
    }
}

static void read_stamp(const struct mosquitto_evt_message *message, char text[STAMP_TEXT_SIZE]) {
    if (!find_stamp_text(message->properties, text)) {
        text[0] = '\0';
    }
}

void echoes_expect(struct plugin *plugin, const struct mosquitto_evt_message *message, struct link *link) {
    struct search search = {&plugin->links.wildcards, meet_route, &(struct arrival){plugin, link, message->qos}};
    for (int place = 0; place < MOST_WAYS_BACK && link->back[place]; place++) {
        search_filters(&search, link->back[place]->entry.key, message->topic);
    }
    if (plugin->echo.peer) {
        plugin->echo.check = stamp_check(message->topic, message->payloadlen);
        read_stamp(message, plugin->echo.stamp);
    }
}

static void raise_routes(struct plugin *plugin) {
    while (plugin->echo.count) {
        links_subscribe(plugin->echo.lowered[--plugin->echo.count], plugin->links.qos);
    }
}

static bool is_expected(const struct echo *echo, const struct mosquitto_evt_message *message, const struct link *link) {
    if (echo->peer != link->peer || echo->check != stamp_check(message->topic, message->payloadlen)) {
        return false;
    }
    char stamp[STAMP_TEXT_SIZE];
    read_stamp(message, stamp);
    return strcmp(stamp, echo->stamp) == 0;
}

bool echoes_catch(struct plugin *plugin, const struct mosquitto_evt_message *message, const struct link *link) {
    bool is_for_sentry = link->way == RECEIVES && strcmp(message->topic, MOVED_TOPIC) != 0;
    if (message->qos || !(is_for_sentry || is_expected(&plugin->echo, message, link))) {
        return false;
    }
    /* If several routes match, the others now echo. That costs only a duplicate, which the far plugin drops. */
    raise_routes(plugin);
    return true;
}

void echoes_forget(struct plugin *plugin) {
    raise_routes(plugin);
    plugin->echo.peer = 0;
}
