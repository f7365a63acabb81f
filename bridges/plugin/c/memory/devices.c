#include "memory/devices.h"

#include <string.h>

#include "base/clock.h"
#include "base/names.h"

enum {
    MOST_KEPT_ID_BYTES = 256,     /* of a client that has left; it serves only to withhold a delayed will */
    KEEPALIVE_SLACK = 2 * SECOND, /* the broker counts in whole seconds */
    MOVING_TIME = 2 * SECOND,     /* in which the last messages of a device that has moved can still arrive */
};

uint64_t device_key(const struct mosquitto *client) {
    return hash_text(hash_text(HASH_START, id_of(client)), user_of(client));
}

static struct device *find(const struct devices *devices, uint64_t key) {
    struct device *device = table_find(&devices->connected, key);
    return device ? device : table_find(&devices->departed, key);
}

static struct device *find_connected(const struct devices *devices, const struct mosquitto *client) {
    struct device *device = table_find(&devices->connected, device_key(client));
    return device && device->client == client ? device : NULL;
}

const struct device *devices_find(const struct devices *devices, uint64_t key) { return find(devices, key); }

const struct device *devices_writer(const struct devices *devices, uint64_t topic) {
    const struct writer *writer = table_find(&devices->writers, topic);
    const struct device *device = writer ? find(devices, writer->device) : NULL;
    return device && !device->said_goodbye ? device : NULL;
}

uint64_t device_last_heard(const struct devices *devices, const struct device *device) {
    bool was_checked = !device->left_at && device->patience;
    return was_checked && devices->checked_at > device->heard_at + device->patience
               ? devices->checked_at - device->patience
               : device->heard_at;
}

bool device_has_moved(const struct devices *devices, const struct device *device) {
    return !device->has_namesake && device->moved_at > device_last_heard(devices, device);
}

void devices_connected(struct devices *devices, const struct mosquitto *client, uint64_t time) {
    uint64_t key = device_key(client), keepalive = (uint64_t)mosquitto_client_keepalive(client);
    table_forget(&devices->connected, key);
    table_forget(&devices->departed, key);
    struct device *device = table_put(&devices->connected, key, sizeof *device + strlen(id_of(client)) + 1);
    if (device) {
        strcpy(device->id, id_of(client));
        device->client = client;
        device->connected_at = device->heard_at = time;
        device->patience = keepalive ? keepalive * SECOND * 3 / 2 + KEEPALIVE_SLACK : 0;
    }
    table_trim(&devices->connected, MOST_CONNECTED);
}

void devices_heard(struct devices *devices, const struct mosquitto *client, uint64_t topic, uint64_t time) {
    struct device *device = find_connected(devices, client);
    if (!device) {
        return;
    }
    device->heard_at = time;
    if (device->moved_at && time > device->moved_at + MOVING_TIME && !device->has_namesake) {
        device->has_namesake = true;
        devices->spared++;
    }
    struct writer *writer = topic ? table_put(&devices->writers, topic, sizeof *writer) : NULL;
    if (writer) {
        writer->device = device->entry.key;
        table_trim(&devices->writers, MOST_WRITTEN);
    }
}

/* A will cannot be taken away, but it can be replaced by one that no wildcard matches. */
static void withhold_will(const struct device *device) {
    const struct mosquitto *client = mosquitto_client(device->id);
    if (client && client == device->client && device_key(client) == device->entry.key) {
        mosquitto_client_will_set(device->id, "$", 0, NULL, 0, false, NULL);
    }
}

const struct device *devices_disconnected(struct devices *devices, const struct mosquitto_evt_client *event,
                                          bool keeps_session, uint64_t time) {
    struct device *device = find_connected(devices, event->client), *departed = NULL;
    if (!device) {
        return NULL;
    }
    device->said_goodbye = event->reason == MOSQ_ERR_SUCCESS;
    device->heard_at = device->said_goodbye ? time : device_last_heard(devices, device);
    device->left_at = time;
    if (device_has_moved(devices, device)) {
        devices->taken_over++;
        withhold_will(device);
    }
    size_t size = sizeof *device + (strlen(device->id) <= MOST_KEPT_ID_BYTES ? strlen(device->id) : 0);
    /* One that says goodbye may ask for its will, and with a session that can still be delayed. */
    if ((!device->said_goodbye || keeps_session) &&
        (departed = table_put(&devices->departed, device->entry.key, size + 1))) {
        struct entry place = departed->entry;
        memcpy(departed, device, size);
        departed->entry = place;
    }
    table_remove(&devices->connected, device);
    table_trim(&devices->departed, MOST_DEPARTED);
    return departed;
}

void devices_moved(struct devices *devices, uint64_t key, uint64_t time) {
    struct device *device = find(devices, key);
    if (device && time > device->connected_at && time > device->moved_at) {
        device->moved_at = time;
        if (device->left_at && device_has_moved(devices, device)) {
            withhold_will(device); /* in case it is a delayed one */
        }
    }
}
