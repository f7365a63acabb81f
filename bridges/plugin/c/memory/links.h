/* What each link carries away from this broker. That is the subscriptions of its session, which we make. */
#pragma once

#include "base/names.h"
#include "base/table.h"
#include "memory/routing_table.h"

#define MOVED_TOPIC "$bridgewright/moved" /* which every link carries */
enum { MOST_SENTRIES = 5000, MOST_REPLY_ROUTES = 5000, REPLY_ROUTE_SECONDS = 300 };
enum { MOST_REPLY_BYTES = 512, MOST_REPLY_LEVELS = 16 }; /* each level can cost the broker 700 bytes */

struct tally {
    uint64_t messages, bytes, duplicates;
};

/* What announcements.c keeps of each link. The first two are the fleet's times. */
struct contact {
    uint64_t told_at;         /* 0 if not since it connected */
    uint64_t heard_at;        /* when its other end last told us the time */
    uint64_t owed_from, owed; /* the announcements since that time and below that number are to be sent again */
};

/* For clients' messages, as seen from this broker. Probes and the time go both ways on any connection. */
enum way { BOTH_WAYS, RECEIVES, SENDS };
enum { MOST_WAYS_BACK = 2 }; /* a connection, and the one that is to replace it */

/* One connection. Two brokers may be linked by two, each of which goes one way. */
struct link {
    struct entry entry;
    enum way way;
    uint64_t peer;                     /* the same in all connections to one broker, and never 0 */
    struct link *back[MOST_WAYS_BACK]; /* if it only receives, those that send there */
    const char *rules;                 /* its line in the routing table, which its own lines follow */
    uint64_t edition;
    uint64_t grown_in;   /* the edition that last gave it a route */
    uint64_t away_since; /* the fleet's time when it went down; 0 once it has sent all that was queued */
    struct contact contact;
    uint64_t bit;                    /* that stands for it in a set of links; the 65th shares that of the first */
    bool is_past_old_queue;          /* it has sent all that was queued before the broker started */
    const struct mosquitto *session; /* when we last made all of its subscriptions */
    int ours, others;                /* the subscriptions that we have made there, and the rest */
    struct tally received, sent;
    char name[];
};

struct route {
    struct entry entry;
    struct link *link;
    uint64_t until; /* for a reply route, a time; otherwise the edition of the last routing table that had it */
    char filter[];
};

struct links {
    struct table by_name, planned, replies; /* a route may be in both of the last two */
    struct table wildcards, sentries;       /* of the planned routes; and as echoes.h describes */
    uint64_t edition, seed, made;
    uint8_t qos;
};

struct link *links_find(const struct links *links, const char *client_id);

/* Adds the routing table's routes, and then removes all others. */
void links_follow(struct links *links, const struct routing_table *routing);

/* Whether the share list and its residency rules let the topic cross the link. */
bool link_allows(const struct link *link, const char *topic);

/* Leads answers back along the link that a request came by. At the bound, the route that was used longest ago goes. */
bool links_add_reply_route(struct links *links, struct link *link, const char *topic, uint64_t now);

/* Makes a route's subscription, or changes its QoS. */
void links_subscribe(const struct route *route, uint8_t qos);

/* Ends the session's subscription to the filter, unless that is one of its routes. */
void links_unsubscribe_stray(const struct links *links, const struct link *link, const char *filter);

/* It is younger than the subscriptions of all routes, so the broker comes to it after them. */
bool links_add_sentry(struct links *links, struct link *link, const char *filter);

/* Ends old reply routes, and makes the subscriptions of any session that has lost them. A bridge in this broker loses
 * them at each dial. The broker calls us after that and before it reads any socket, so no message slips through. */
void links_tick(struct links *links, uint64_t now);
