/* A client that connects to one broker takes over from its connection to any other, as it would on a single broker.
 * The old connection ends without its will. Each connect is announced on every link, as a clock and a hash. */
#pragma once

#include "broker.h"
#include "table.h"

enum {
    MOST_DEVICES = 1000000, /* past this, the one that has been connected longest is no longer taken over */
    /* Two clients that share an id and an account would end each other's connections for ever. So one that has been
     * taken over so often, with no such pause in between, is left alone. */
    MOST_TAKEOVERS = 3,
    TAKEOVER_PAUSE_SECONDS = 600,
    MOST_TAKEN_OVER = 100000, /* past this, the count of the one that was taken over longest ago starts again */
    ANNOUNCEMENT_SIZE = 16 + 1 + 16 + 1,
};

struct devices {
    struct table connected, takeovers;
    uint64_t clock; /* the time in microseconds, but later than every announcement so far */
    uint64_t taken_over, spared;
};

/* Returns whether it has written an announcement. */
bool devices_connected(struct devices *devices, const struct mosquitto *client, uint64_t time,
                       char announcement[ANNOUNCEMENT_SIZE]);
void devices_disconnected(struct devices *devices, const struct mosquitto *client);

/* False if the announcement is malformed. */
bool devices_moved(struct devices *devices, const struct mosquitto_evt_message *announcement, uint64_t now);
