/* Reading and changing a message that the broker shows us. */
#pragma once

#include "base/properties.h"
#include "memory/plugin.h"

bool has_a_stamp(const struct mosquitto_evt_message *message);

/* Gives it this text in place of any stamps that it has; NULL gives it none. False if there is no memory. */
bool set_stamp_text(struct mosquitto_evt_message *message, const char *text);
bool set_stamp(struct mosquitto_evt_message *message, struct stamp stamp);

/* A stamp that the message is then known by, in case it comes back. */
struct stamp next_stamp(struct plugin *plugin, uint32_t check);

/* Mosquitto's own sparkplug_aware plugin frees the properties of a birth twice, which ends the broker. It may be called
 * before we are, so a birth must come to no broker with a property of ours. */
bool is_sparkplug_birth(const char *topic);

/* With a stamp, a message must not outgrow the next broker's limit, nor be such a birth. */
bool can_be_stamped(const struct routing_table *routing, const struct mosquitto_evt_message *message);

/* The daemon's probes must show a link as it is, so they get no stamp. */
bool is_our_own_topic(const char *topic);

/* NULL if that makes it too long or too deep. The next broker would hang up each time that it was sent. */
char *prefixed(const char *prefix, const char *topic);

/* Makes an arriving message vanish, while its sender is told that it has arrived. */
void message_drop(struct mosquitto_evt_message *message);

/* To one client, or with NULL to all who subscribe. */
void publish(const char *client_id, const char *topic, const char *payload, int qos, const char *stamp_text);
void publish_bytes(const char *client_id, const char *topic, const void *payload, size_t length, int qos,
                   const char *stamp_text);
