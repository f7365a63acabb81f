/* Bridgewright's plugin for Mosquitto 2.1. It stamps each message where it enters the fleet, drops those that it has
 * seen before, and sets what each link carries. It changes no access rule, and does nothing until it has an order.
 *
 * Start reading at arriving.c and leaving.c, which follow a message into the broker and out of it. */
#pragma once

#include "channels.h"
#include "devices.h"
#include "links.h"
#include "retained.h"
#include "saver.h"
#include "seen.h"
#include "stamp.h"

/* We send a link everything under WRAPPED, which its relay takes off. A broker that has lost the plugin still has its
 * links' subscriptions, but wraps nothing. The relay passes that on under BARE, which only a plugin takes off. So no
 * message goes from one broker without the plugin to another, and none can circle. */
#define WRAPPED "$bw/"
#define BARE "$bridgewright/bare/"

#define PLUGIN_TOPICS "$bridgewright/plugin/" /* for the talk with the daemon */

struct counts {
    uint64_t stamped;
    uint64_t dropped;    /* as duplicates */
    uint64_t unknown;    /* delivered, because we could not tell */
    uint64_t refused;    /* malformed, or from the wrong account */
    uint64_t superseded; /* retained values that were dropped, because the broker has had a newer one */
    uint64_t requests;   /* that were given a reply route */
};

/* The message that was last stamped as it left. It has to have the same stamp on every link. */
struct late_stamp {
    const char *topic; /* its address stands for the message; NULL after each tick and each disconnect */
    uint64_t content;  /* a hash, because the next message can get that address */
    const struct link *first_link;
    struct stamp stamp;
};

struct plugin {
    char *daemon_user; /* NULL if the config names none */
    uint64_t origin;
    char secret[STAMP_TEXT_SIZE]; /* tells our own reports from wills on their topics, and never leaves the broker */
    uint8_t has_no_mount_point[UINT16_MAX + 1];        /* by port, as far as we know */
    bool owes_order;                                   /* to a hello that had to wait */
    uint64_t now, started_at, reported_at, greeted_at; /* in seconds, on a clock that never goes back */
    uint64_t will_time; /* when the client that left last was last heard, as a retained clock */
    uint64_t ticked_at; /* by the wall clock, as the broker reckons it */
    struct counts counts;
    struct late_stamp late;
    struct table offline; /* clients with the ids of our bridges that have left a session behind */
    struct order order;
    struct order_parts parts;
    struct seen seen;
    struct links links;
    struct channels channels;
    struct retained retained;
    struct devices devices;
    struct saver saver;
};

/* In microseconds since 1970. */
uint64_t wall_time(void);

/* arriving.c and leaving.c */
void message_arrives(struct plugin *plugin, struct mosquitto_evt_message *message);
void message_leaves(struct plugin *plugin, struct mosquitto_evt_message *message);

/* daemon.c. The first returns whether the message was meant for the plugin. The second takes over the text. */
bool daemon_message(struct plugin *plugin, struct mosquitto_evt_message *message);
bool follow_order(struct plugin *plugin, char *text);
void report(struct plugin *plugin);
