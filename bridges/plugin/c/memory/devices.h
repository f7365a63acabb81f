/* When each client was last heard, and whether it has moved to another broker since. The will of one that has moved is
 * withheld, as a single broker would not send it after the new connect.
 *
 * No connection is ever ended. A plugin sees no pings, so it cannot tell a dead one from that of a quiet namesake. */
#pragma once

#include "base/broker.h"
#include "base/table.h"

enum {
    MOST_CONNECTED = 1000000, /* past each of these, the oldest is forgotten, and its will goes as it comes */
    MOST_DEPARTED = 100000,
    MOST_WRITTEN = 1000000,
};

/* All times are the fleet's. */
struct device {
    struct entry entry;
    const struct mosquitto *client; /* only ever compared */
    uint64_t connected_at, heard_at;
    uint64_t patience; /* the longest silence that the broker would not have noticed; 0 if it notices none */
    uint64_t moved_at; /* when its id and account last connected elsewhere, or 0 */
    uint64_t left_at;  /* 0 while it is connected */
    bool has_namesake; /* it was still heard well after such a connect */
    bool said_goodbye;
    char id[];
};

/* The client that last retained a value on a topic. A will names no client, but is mostly on such a topic. */
struct writer {
    struct entry entry;
    uint64_t device;
};

struct devices {
    struct table connected, departed, writers;
    uint64_t checked_at; /* when the broker last looked for clients that have timed out */
    uint64_t taken_over, spared;
};

/* The same on every broker. */
uint64_t device_key(const struct mosquitto *client);

void devices_connected(struct devices *devices, const struct mosquitto *client, uint64_t time);
/* `topic` is the key of the one that it has retained a value on, or 0. */
void devices_heard(struct devices *devices, const struct mosquitto *client, uint64_t topic, uint64_t time);
/* Returns what is kept of it, or NULL. */
const struct device *devices_disconnected(struct devices *devices, const struct mosquitto_evt_client *event,
                                          bool keeps_session, uint64_t time);
void devices_moved(struct devices *devices, uint64_t key, uint64_t time);

/* NULL if it is not known. */
const struct device *devices_find(const struct devices *devices, uint64_t key);
const struct device *devices_writer(const struct devices *devices, uint64_t topic);

/* The latest time at which it is sure to have been alive. */
uint64_t device_last_heard(const struct devices *devices, const struct device *device);
bool device_has_moved(const struct devices *devices, const struct device *device);
