/* The clock of each retained topic's newest value, deletions included. No API reads the broker's own store.
 *
 * A clock is the fleet's time of publishing, but always more than that of the value which it replaces. Of two values
 * with one clock, the one with the greater hash counts as newer. */
#pragma once

#include "base/broker.h"
#include "base/stamp.h"
#include "base/table.h"

enum { MOST_RETAINED_TOPICS = 1000000 }; /* past this the oldest is forgotten, and takes whichever value comes next */

struct version {
    uint64_t clock, payload_hash;
};

struct retained_topic {
    struct entry entry;
    struct version newest;
    uint64_t last_arrival; /* the clock of the last value that we saw enter the broker, which a will does not */
    uint64_t will_sent_to; /* a bit for each link that has had a will since then */
    uint64_t sent_to;      /* and for each that has had that value, so that it is now only repeated there */
    uint64_t came_at;      /* when the newest came from another broker; 0 if it was published here */
    bool is_copy;          /* the newest came as a copy, so the message itself may follow */
    bool is_stored;        /* if not, the broker has another value, or may have lost this one in a restart */
};

struct retained {
    struct table topics;
    uint64_t seed;
};

/* Other tables know a topic by this too. It stays the same over a restart. */
uint64_t retained_key(const struct retained *retained, const char *topic);
/* All zeros if it is not known. */
struct retained_topic retained_of(const struct retained *retained, const char *topic);

/* For a value that is published here, at that time. Returns its clock. */
uint64_t retained_publish(struct retained *retained, const struct mosquitto_evt_message *message, uint64_t time);

/* For one that has a clock, and comes at that time. Returns whether it is the newest. `is_lacking` if the broker is
 * known not to have it. */
bool retained_accept(struct retained *retained, const struct mosquitto_evt_message *message, struct stamp stamp,
                     bool is_lacking, uint64_t time);
/* Whether the broker's subscribers have had this very value, as a copy. */
bool retained_was_copied(const struct retained *retained, const struct mosquitto_evt_message *message, uint64_t clock);

/* For one that comes out of the broker's store. Its clock is 0 if it has no stamp. Returns what it counts as. */
struct version retained_found(struct retained *retained, const struct mosquitto_evt_message *message, uint64_t clock);

/* 0 unless the topic's newest value is a deletion. */
uint64_t retained_deleted_at(const struct retained *retained, const char *topic);

/* A will may have waited in a link's queue. If we cannot tell since when, it can get a later clock than a value that
 * followed it. The queue shows that, for the value then leaves after the will. */
uint64_t retained_publish_late(struct retained *retained, const struct mosquitto_evt_message *message, uint64_t time);
void retained_note_will(struct retained *retained, const char *topic, uint64_t link);
bool retained_follows_will(struct retained *retained, const char *topic, uint64_t clock, uint64_t link);
