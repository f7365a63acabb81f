/* The talk with the daemon. bridges/plugin/routing_table.py and status.py have the other side. */
#pragma once

#include "memory/plugin.h"

/* Returns whether the message was meant for the plugin. */
bool daemon_message(struct plugin *plugin, struct mosquitto_evt_message *message);
/* Takes over the text. False if it is refused. */
bool follow_routing_table(struct plugin *plugin, char *text);
void report_if_due(struct plugin *plugin);
