/* Keeps a message from going back to the broker that it has just come from.
 *
 * Mosquitto does that within one connection. Over two one-way connections, an echo would take a place in the other's
 * queue, and we cannot take it out again. But a copy at QoS 0 is never queued, and can be refused as it leaves. So the
 * routes that lead back are lowered to QoS 0 while the broker hands out this one message.
 *
 * They must be raised before the next, and a will or a released QoS 2 message gives no warning. So the connection that
 * has brought the message subscribes to those filters too, as a sentry. It is sure to be connected, and its copy comes
 * after the echo. That copy raises the routes, and is refused as well. */
#pragma once

#include "memory/plugin.h"

/* For a message that has come by this link, and goes on. */
void echoes_expect(struct plugin *plugin, const struct mosquitto_evt_message *message, struct link *link);

/* For a message that is about to leave by this link. Returns whether it is an echo or a sentry's copy. */
bool echoes_catch(struct plugin *plugin, const struct mosquitto_evt_message *message, const struct link *link);

/* For any other event. It matters only if neither copy has come by. */
void echoes_forget(struct plugin *plugin);
