/* Looking at client ids, accounts and topics. */
#pragma once

#include <string.h>

#include "base/broker.h"

/* What follows the prefix, or NULL if the text does not start with it. */
static inline const char *after(const char *text, const char *prefix) {
    return strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

/* False if there is no filter. */
static inline bool matches(const char *filter, const char *topic) {
    bool result = false;
    return filter && mosquitto_topic_matches_sub(filter, topic, &result) == MOSQ_ERR_SUCCESS && result;
}

/* These two are empty if the client has none. */
static inline const char *id_of(const struct mosquitto *client) {
    const char *id = mosquitto_client_id(client);
    return id ? id : "";
}

static inline const char *user_of(const struct mosquitto *client) {
    const char *user = mosquitto_client_username(client);
    return user ? user : "";
}
