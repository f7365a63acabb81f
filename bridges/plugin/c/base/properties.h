/* A message's MQTT 5 properties. Mosquitto's own build gives plugins no way to look at one in place or to take one out
 * of a list, so each is read as a copy, and a list without stamps is built anew. */
#pragma once

#include "base/broker.h"
#include "base/stamp.h"

/* False if there is no stamp. A text that is too long to be one is given as "". */
bool find_stamp_text(const mosquitto_property *list, char text[STAMP_TEXT_SIZE]);
bool is_only_a_stamp(const mosquitto_property *list);

/* NULL if there is none. The caller frees it with mosquitto_free. */
char *find_response_topic(const mosquitto_property *list);

/* No less than the bytes that they take in a packet. */
uint64_t properties_size(const mosquitto_property *list);

/* False if there is no memory, and then there is no copy to free. */
bool copy_without_stamps(const mosquitto_property *list, mosquitto_property **copy);
