/* What happens to a message as it leaves the broker for one client. */
#pragma once

#include "memory/plugin.h"

/* Returns whether it is to be sent. Only one at QoS 0 is ever held back. */
bool message_leaves(struct plugin *plugin, struct mosquitto_evt_message *message);
