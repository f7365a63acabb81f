/* A will does not pass us on its way into the broker, and neither does another plugin's message. We first see it as it
 * leaves on a link, which after a cut is much later, and nothing in it says whose it is. So it is stamped there, with
 * the same stamp on every link, and a retained one counts as published when its client was last heard. */
#pragma once

#include "memory/plugin.h"

enum { MOST_WILLS = 100000 }; /* past this, the oldest gets a new stamp if a link still has it queued */

struct stamp wills_stamp(struct plugin *plugin, const struct mosquitto_evt_message *message, const struct link *link);

/* For a stored value without a stamp. Its clock if it is a will that the newest value has outdated, and otherwise 0. */
uint64_t wills_outdated(const struct plugin *plugin, const char *topic);

void wills_note_unstamped(struct plugin *plugin, const char *topic);
/* The device may be NULL. */
void wills_note_departure(struct plugin *plugin, const struct device *device, int reason);
void wills_end_moment(struct plugin *plugin);
