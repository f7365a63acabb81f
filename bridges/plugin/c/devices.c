#include "devices.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "clients.h"
#include "stamp.h"

enum { KEY_DIGITS = 16 };

struct device {
    struct entry entry;
    const struct mosquitto *client; /* only ever compared */
    uint64_t connected_at;
    char id[];
};

struct takeovers {
    struct entry entry;
    uint64_t count, last_at;
};

static uint64_t key_of(const struct mosquitto *client) {
    return hash_text(hash_text(HASH_START, id_of(client)), user_of(client));
}

bool devices_connected(struct devices *devices, const struct mosquitto *client, uint64_t time,
                       char announcement[ANNOUNCEMENT_SIZE]) {
    const char *id = id_of(client);
    if (after(id, OUR_IDS) || after(id, "auto-")) { /* the latter are the ids that a broker makes up */
        return false;
    }
    devices->clock = time > devices->clock ? time : devices->clock + 1;
    struct device *device = table_put(&devices->connected, key_of(client), sizeof *device + strlen(id) + 1);
    table_trim(&devices->connected, MOST_DEVICES);
    /* Another id can have the same hash, and there is room only for the first. */
    if (device && (!device->id[0] || strcmp(device->id, id) == 0)) {
        strcpy(device->id, id);
        device->client = client;
        device->connected_at = devices->clock;
    }
    return snprintf(announcement, ANNOUNCEMENT_SIZE, "%016" PRIx64 " %" PRIx64, key_of(client), devices->clock) > 0;
}

void devices_disconnected(struct devices *devices, const struct mosquitto *client) {
    struct device *device = table_find(&devices->connected, key_of(client));
    if (device && device->client == client) {
        table_remove(&devices->connected, device);
    }
}

static void take_over(struct devices *devices, const struct device *device, uint64_t now) {
    struct takeovers *takeovers = table_put(&devices->takeovers, device->entry.key, sizeof *takeovers);
    table_trim(&devices->takeovers, MOST_TAKEN_OVER);
    if (takeovers) {
        takeovers->count = now < takeovers->last_at + TAKEOVER_PAUSE_SECONDS ? takeovers->count + 1 : 1;
        takeovers->last_at = now;
    }
    if (takeovers && takeovers->count <= MOST_TAKEOVERS) {
        devices->taken_over++;
        /* The broker tells us of the disconnect before this returns, which frees the device. */
        mosquitto_kick_client_by_clientid(id_of(mosquitto_client(device->id)), false);
    } else {
        devices->spared++;
    }
}

bool devices_moved(struct devices *devices, const struct mosquitto_evt_message *announcement, uint64_t now) {
    char text[ANNOUNCEMENT_SIZE] = "";
    if (announcement->payloadlen <= KEY_DIGITS || announcement->payloadlen >= sizeof text) {
        return false;
    }
    memcpy(text, announcement->payload, announcement->payloadlen);
    uint64_t clock = clock_parse(text + KEY_DIGITS + 1);
    if (!clock || strlen(text) != announcement->payloadlen || strspn(text, "0123456789abcdef") != KEY_DIGITS ||
        text[KEY_DIGITS] != ' ') {
        return false;
    }
    devices->clock = clock > devices->clock ? clock : devices->clock;

    const struct device *device = table_find(&devices->connected, strtoull(text, NULL, 16));
    if (device && device->client == mosquitto_client(device->id) && device->connected_at <= clock) {
        take_over(devices, device, now);
    }
    return true;
}
