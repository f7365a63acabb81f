/* Who a client is. Anybody can choose one of our ids, so the account has to fit too. */
#pragma once

#include "memory/plugin.h"

#define OUR_IDS "bridgewright:"
#define COLLECTOR_IDS OUR_IDS "collector:" /* a daemon's standing connection */
#define COPIER_IDS OUR_IDS "copier:"       /* by which it brings retained values to a broker that lacks them */
#define SURVEYOR_IDS OUR_IDS "surveyor:"   /* by which it finds out which those are */

/* A bridge in this broker's own config has no address, unless it has taken over a session that the daemon staged for
 * it. Then it looks like the client that made the session. But no other client is active after it has gone offline. */
bool is_own_bridge(const struct plugin *plugin, const struct mosquitto *client);
void note_presence(struct plugin *plugin, const struct mosquitto *client, bool is_offline);

/* Our bridges are named bridgewright:OWNER:PEER:DIGEST. */
bool has_bridge_id(const struct mosquitto *client);
bool has_bridge_account(const struct plugin *plugin, const struct mosquitto *client);

bool is_copier(const struct routing_table *routing, const struct mosquitto *client);
bool is_surveyor(const struct routing_table *routing, const struct mosquitto *client);
