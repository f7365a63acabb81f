/* The stamps seen, the clocks, the reply routes and whose will is whose, kept over a restart. The file is written when
 * the broker stops, and never while it serves clients. */
#pragma once

#include "memory/plugin.h"

bool state_write(FILE *file, const void *plugin);

/* For a plugin that has its routing table, and nothing else. A file that is damaged, or of another version, changes
 * nothing. */
bool state_read(FILE *file, struct plugin *plugin);
