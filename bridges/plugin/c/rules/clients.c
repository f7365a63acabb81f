#include "rules/clients.h"

#include <string.h>

enum { MOST_BRIDGE_ID_BYTES = 1024 }; /* because such an id is hashed for each message */
enum { MOST_OFFLINE = 100000 };       /* past this, the one that has been offline longest counts as a client again */

struct offline {
    struct entry entry;
    uint64_t id_hash;
};

static uint64_t key_of(const struct mosquitto *client) { return hash_bytes(HASH_START, &client, sizeof client); }

bool is_own_bridge(const struct plugin *plugin, const struct mosquitto *client) {
    const struct offline *offline = table_find(&plugin->offline, key_of(client));
    /* The session can have expired, and another client have its address in memory. */
    return (offline && offline->id_hash == hash_text(HASH_START, id_of(client))) ||
           (client && !mosquitto_client_address(client));
}

void note_presence(struct plugin *plugin, const struct mosquitto *client, bool is_offline) {
    struct offline *offline;
    table_forget(&plugin->offline, key_of(client));
    if (is_offline && has_bridge_id(client) &&
        (offline = table_put(&plugin->offline, key_of(client), sizeof *offline))) {
        offline->id_hash = hash_text(HASH_START, id_of(client));
        table_trim(&plugin->offline, MOST_OFFLINE);
    }
}

bool has_bridge_id(const struct mosquitto *client) {
    const char *owner = after(id_of(client), OUR_IDS);
    if (!owner || strnlen(owner, MOST_BRIDGE_ID_BYTES) == MOST_BRIDGE_ID_BYTES) {
        return false;
    }
    const char *second = strchr(owner, ':'), *third = second ? strchr(second + 1, ':') : NULL;
    return third && !strchr(third + 1, ':');
}

bool has_bridge_account(const struct plugin *plugin, const struct mosquitto *client) {
    for (int place = 0; place < plugin->routing.user_count; place++) {
        if (strcmp(user_of(client), plugin->routing.users[place]) == 0) {
            return true;
        }
    }
    return is_own_bridge(plugin, client);
}

static bool is_shown_clocks(const struct routing_table *routing, const struct mosquitto *client, const char *ids) {
    const char *rest = after(id_of(client), ids);
    return rest && !strchr(rest, ':') && routing->has_clocks && strcmp(user_of(client), routing->users[0]) == 0;
}

bool is_copier(const struct routing_table *routing, const struct mosquitto *client) {
    return is_shown_clocks(routing, client, COPIER_IDS);
}

bool is_surveyor(const struct routing_table *routing, const struct mosquitto *client) {
    return is_shown_clocks(routing, client, SURVEYOR_IDS);
}
