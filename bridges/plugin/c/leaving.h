/* What happens to a message as it leaves the broker for one client. */
#pragma once

#include "memory/plugin.h"

void message_leaves(struct plugin *plugin, struct mosquitto_evt_message *message);
