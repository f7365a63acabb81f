#include "memory/links.h"

#include <string.h>

#include "base/matching.h"

struct link *links_find(const struct links *links, const char *client_id) {
    return table_find(&links->by_name, hash_text(links->seed, client_id));
}

void links_subscribe(const struct route *route, uint8_t qos) {
    uint8_t options = route->link->way == RECEIVES ? 0 : MQTT_SUB_OPT_NO_LOCAL | MQTT_SUB_OPT_RETAIN_AS_PUBLISHED | qos;
    struct mosquitto_subscription subscription = {route->link->name, route->filter, .options = options};
    mosquitto_subscription_add(&subscription);
}

static bool is_subscribed(const struct links *links, uint64_t key) {
    return table_find(&links->planned, key) || table_find(&links->replies, key) || table_find(&links->sentries, key);
}

void links_unsubscribe_stray(const struct links *links, const struct link *link, const char *filter) {
    if (!is_subscribed(links, hash_text(link->entry.key, filter))) {
        mosquitto_subscription_delete(link->name, filter);
    }
}

static bool put_route(struct links *links, struct table *table, struct link *link, const char *filter, uint64_t until) {
    uint64_t key = hash_text(link->entry.key, filter);
    bool is_new = !is_subscribed(links, key);
    struct route *route = table_put(table, key, sizeof *route + strlen(filter) + 1);
    if (route) {
        route->until = until;
        if (!route->link) {
            route->link = link;
            strcpy(route->filter, filter);
        }
        if (is_new) {
            links_subscribe(route, links->qos);
            link->ours++;
            link->grown_in = table == &links->planned ? links->edition : link->grown_in;
        }
    }
    return route;
}

static void remove_route(struct links *links, struct table *table, struct route *route) {
    if (!table_find(table == &links->planned ? &links->replies : &links->planned, route->entry.key)) {
        mosquitto_subscription_delete(route->link->name, route->filter);
        route->link->ours--;
    }
    table_remove(table, route);
}

static void trim_routes(struct links *links, struct table *table, size_t most) {
    while (table->count > most) {
        remove_route(links, table, table->oldest);
    }
}

/* A name is `bridgewright:OWNER:PEER:SUFFIX`, and either of the two may be this broker. */
static uint64_t peer_in(const char *name) {
    const char *owner = strchr(name, ':') + 1, *peer = owner + strcspn(owner, ":");
    size_t length = (size_t)(peer - owner);
    peer += *peer != '\0';
    return (hash_bytes(HASH_START, owner, length) + hash_bytes(HASH_START, peer, strcspn(peer, ":"))) | 1;
}

static void find_ways_back(const struct links *links, struct link *link) {
    int found = 0;
    memset(link->back, 0, sizeof link->back);
    for (struct link *other = links->by_name.oldest; link->way == RECEIVES && other; other = other->entry.newer) {
        if (other->peer == link->peer && other->way != RECEIVES && found < MOST_WAYS_BACK) {
            link->back[found++] = other;
        }
    }
}

static struct link *put_link(struct links *links, const char *line, const char *name) {
    struct link *link = table_put(&links->by_name, hash_text(links->seed, name), sizeof *link + strlen(name) + 1);
    if (link) {
        if (!link->bit) {
            link->bit = UINT64_C(1) << links->made++ % 64;
            link->peer = peer_in(name);
            strcpy(link->name, name);
        }
        link->way = BOTH_WAYS;
        link->rules = line;
        link->edition = links->edition;
    }
    return link;
}

void links_follow(struct links *links, const struct routing_table *routing) {
    bool has_other_qos = links->qos != routing->qos;
    trim_routes(links, &links->sentries, 0);
    links->edition++;
    links->qos = routing->qos;
    struct link *link = NULL;
    for (const char *line = routing_first_line(routing), *value; line; line = routing_next_line(line)) {
        if ((value = after(line, "link "))) {
            link = put_link(links, line, value);
        } else if (link && (value = after(line, "route "))) {
            put_route(links, &links->planned, link, value, links->edition);
            wildcards_note(&links->wildcards, link->entry.key, value, links->edition);
        } else if (link && strcmp(line, "receives") == 0) {
            link->way = RECEIVES;
        } else if (link && strcmp(line, "sends") == 0) {
            link->way = SENDS;
        }
        if (link && has_other_qos) {
            link->session = NULL;
        }
    }
    for (link = links->by_name.newest; link && link->edition == links->edition; link = link->entry.older) {
        if (link->way != RECEIVES) {
            put_route(links, &links->planned, link, MOVED_TOPIC, links->edition);
        }
    }
    /* All that this routing table has is now newer than all that it lacks. */
    wildcards_trim(&links->wildcards, links->edition);
    for (struct route *route; (route = links->planned.oldest) && route->until != links->edition;) {
        remove_route(links, &links->planned, route);
    }
    for (struct route *route = links->replies.oldest, *next; route; route = next) {
        next = route->entry.newer;
        link = route->link;
        if (link->edition != links->edition || link->way == RECEIVES || !link_allows(link, route->filter)) {
            remove_route(links, &links->replies, route);
        }
    }
    while ((link = links->by_name.oldest) && link->edition != links->edition) {
        table_remove(&links->by_name, link);
    }
    for (link = links->by_name.oldest; link; link = link->entry.newer) {
        find_ways_back(links, link);
    }
}

bool link_allows(const struct link *link, const char *topic) {
    /* The lines that deny come first, then those that allow, and then the rest. */
    for (const char *line = routing_next_line(link->rules); line; line = routing_next_line(line)) {
        const char *denied = after(line, "deny "), *allowed = after(line, "allow ");
        if (matches(allowed, topic)) {
            return true;
        }
        if (matches(denied, topic) || !(denied || allowed)) {
            break;
        }
    }
    return false;
}

static bool is_fit_for_replies(const char *topic) {
    int levels = 1;
    for (const char *slash = topic; levels <= MOST_REPLY_LEVELS && (slash = strchr(slash, '/')); slash++) {
        levels++;
    }
    /* A wildcard would fetch other clients' messages. */
    return levels <= MOST_REPLY_LEVELS && strlen(topic) <= MOST_REPLY_BYTES &&
           mosquitto_pub_topic_check(topic) == MOSQ_ERR_SUCCESS;
}

bool links_add_reply_route(struct links *links, struct link *link, const char *topic, uint64_t now) {
    if (!is_fit_for_replies(topic) || !link_allows(link, topic)) {
        return false;
    }
    if (link->way != RECEIVES) {
        put_route(links, &links->replies, link, topic, now + REPLY_ROUTE_SECONDS);
    }
    for (int place = 0; place < MOST_WAYS_BACK && link->back[place]; place++) {
        put_route(links, &links->replies, link->back[place], topic, now + REPLY_ROUTE_SECONDS);
    }
    trim_routes(links, &links->replies, MOST_REPLY_ROUTES);
    return true;
}

bool links_add_sentry(struct links *links, struct link *link, const char *filter) {
    bool is_there = put_route(links, &links->sentries, link, filter, 0);
    trim_routes(links, &links->sentries, MOST_SENTRIES);
    return is_there;
}

static void subscribe_again(const struct links *links, const struct table *table, const struct link *link) {
    for (const struct route *route = table->oldest; route; route = route->entry.newer) {
        if (route->link == link) {
            links_subscribe(route, links->qos);
        }
    }
}

void links_tick(struct links *links, uint64_t now) {
    for (struct route *route; (route = links->replies.oldest) && route->until <= now;) {
        remove_route(links, &links->replies, route);
    }
    for (struct link *link = links->by_name.oldest; link; link = link->entry.newer) {
        const struct mosquitto *session = mosquitto_client(link->name);
        if (session && (session != link->session || mosquitto_client_sub_count(session) != link->ours + link->others)) {
            trim_routes(links, &links->sentries, 0);
            subscribe_again(links, &links->planned, link);
            subscribe_again(links, &links->replies, link);
            link->others = mosquitto_client_sub_count(session) - link->ours;
        }
        link->session = session;
    }
}
