/* What happens to a message as it enters the broker. */
#pragma once

#include "memory/plugin.h"

void message_arrives(struct plugin *plugin, struct mosquitto_evt_message *message);
