/* What the plugins tell each other on MOVED_TOPIC. Each announcement is a key and the fleet's time.
 *
 * That of a client's connect has the client's key, and is passed on to every broker. It goes at QoS 0, so that it takes
 * no room in a link's queue. Instead, the latest are sent again when a link is back.
 *
 * The others only keep the time in step, and go no farther than the link's other end. */
#pragma once

#include "memory/plugin.h"

void announce_connect(struct plugin *plugin, const struct mosquitto *client, uint64_t time);
void announce_link_down(struct link *link, uint64_t time);
/* For a link from which something has just come. Nothing is sent on a timer, or it could pile up during a cut. */
void announce_time_if_due(struct plugin *plugin, struct link *link);
void announcements_tick(struct plugin *plugin);

/* For one that has not been seen before. Returns whether it is to be passed on. The link may be NULL. */
bool announcement_arrives(struct plugin *plugin, const struct mosquitto_evt_message *message, struct link *link);
void announcement_leaves(const struct mosquitto_evt_message *message, struct link *link);
