/* A subscriber's last message on a topic must be the value that is retained. So when an older one has been delivered,
 * the newest is sent again. It keeps its stamp, and so the next broker drops it.
 *
 * No API reads the broker's store, so the latest values are kept here too. One that is not, as after a restart, is
 * repeated when the daemon reads it, which it does whenever a link is back. */
#pragma once

#include "memory/plugin.h"

enum { MOST_KEPT_BYTES = 32 << 20 }; /* past this, the value that was retained longest ago is forgotten */

/* For a value that has become its topic's newest. If another was repeated since that time, this is repeated too. */
void repeats_keep(struct plugin *plugin, const struct mosquitto_evt_message *message, struct stamp stamp,
                  uint64_t since);

/* Sends the newest value again, at no less than that QoS. With `stores` it also replaces what the broker has stored. */
void repeats_send(struct plugin *plugin, const char *topic, uint8_t qos, bool stores);

/* Sends the repeats that have waited long enough. */
void repeats_tick(struct plugin *plugin);

/* For a value that comes out of the broker's store, and counts as having that clock. */
void repeats_found(struct plugin *plugin, const struct mosquitto_evt_message *message, uint64_t clock);

/* NULL if nothing is kept under that key. */
const char *repeats_topic(const struct repeats *repeats, uint64_t key);

void repeats_trim(struct repeats *repeats, size_t most_bytes);
