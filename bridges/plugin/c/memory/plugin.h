/* All that the plugin remembers. */
#pragma once

#include "base/clock.h"
#include "base/stamp.h"
#include "disk/saver.h"
#include "memory/channels.h"
#include "memory/devices.h"
#include "memory/links.h"
#include "memory/retained.h"
#include "memory/seen.h"
#include "memory/surveys.h"

/* We send a link everything under WRAPPED, which its relay takes off. A broker that has lost the plugin still has its
 * links' subscriptions, but wraps nothing. The relay passes that on under BARE, which only a plugin takes off. So no
 * message goes from one broker without the plugin to another, and none can circle. A one-way bridge inside a broker has
 * topic lines that do the same. */
#define WRAPPED "$bw/"
#define BARE "$bridgewright/bare/"

#define PROBE_TOPICS "$bridgewright/probe/"
#define PLUGIN_TOPICS "$bridgewright/plugin/" /* for the talk with the daemon */

struct counts {
    uint64_t stamped;
    uint64_t dropped;    /* as duplicates */
    uint64_t unknown;    /* delivered, because we could not tell */
    uint64_t refused;    /* malformed, or from the wrong account */
    uint64_t superseded; /* retained values that were not stored, because the broker has had a newer one */
    uint64_t requests;   /* that were given a reply route */
};

enum { MOST_ANNOUNCEMENTS = 1 << 14 }; /* past this, the oldest is not sent again */

/* announcements.h says what these are. */
struct announcement {
    uint64_t key, time;
    uint64_t heard_at;
    struct stamp stamp;
};

struct announcements {
    struct announcement latest[MOST_ANNOUNCEMENTS]; /* a ring */
    uint64_t count;
    uint64_t resent_at; /* in seconds */
};

/* The latest retained values, which repeats.c may have to send again. */
struct repeats {
    struct table values, waiting;
    size_t bytes;
};

/* The wills that wills.c has stamped. A moment lasts from one tick or disconnect to the next. */
struct wills {
    struct table stamped;
    uint64_t moment;    /* the fleet's time when this one began */
    uint64_t timed_out; /* when its client was last heard, if it began with a timeout; otherwise 0 */
    uint64_t unstamped; /* the key of the last topic on which a message without a stamp has left in it, or 0 */
};

enum { MOST_LOWERED = 16 };

/* The message that the broker is handing out, if a route leads back to where it came from. See echoes.h. */
struct echo {
    uint64_t peer; /* as in its link; 0 if there is no such message */
    uint32_t check;
    char stamp[STAMP_TEXT_SIZE];
    const struct route *lowered[MOST_LOWERED];
    int count;
};

struct plugin {
    char *daemon_user;       /* NULL if the config names none */
    bool daemon_has_account; /* as its hello has shown */
    uint64_t origin, next_number;
    char secret[STAMP_TEXT_SIZE]; /* tells our own reports from wills on their topics, and never leaves the broker */
    uint8_t has_no_mount_point[UINT16_MAX + 1]; /* by port, as far as we know */
    bool owes_routing_table;                    /* to a hello that had to wait */
    bool is_resting;                            /* as the daemon has said, which then wants few reports */
    uint64_t reported;                          /* a hash of the last status, without its time */
    uint64_t now, reported_at, greeted_at;      /* in seconds, on a clock that never goes back */
    uint64_t round_at; /* the fleet's time at the last tick, just before which the broker sent what we had published */
    uint64_t stopped_at; /* the fleet's time when the broker last stopped, and so sent its clients' wills */
    uint64_t ticked_at;  /* by the wall clock, as the broker reckons it */
    struct counts counts;
    struct clock clock;
    struct table offline; /* clients with the ids of our bridges that have left a session behind */
    struct routing_table routing;
    struct routing_parts parts;
    struct seen seen;
    struct links links;
    struct echo echo;
    struct channels channels;
    struct retained retained;
    struct surveys surveys;
    struct repeats repeats;
    struct devices devices;
    struct wills wills;
    struct announcements announcements;
    struct saver saver;
};
