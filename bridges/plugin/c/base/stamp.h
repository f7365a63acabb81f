/* A stamp names one message throughout the fleet. It travels as an MQTT 5 user property. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define STAMP_NAME "$bw"
enum { STAMP_TEXT_SIZE = 1 + 16 + 8 + 16 + 1 + 16 + 1 };
enum { SHORT_ORIGIN_BITS = 42 }; /* a start has one chance in 4 billion to meet any of a thousand others */

struct stamp {
    uint64_t origin; /* chosen at random each time that a broker starts */
    uint32_t check;  /* of the topic and the payload's length */
    uint64_t number; /* counts the messages of that origin */
    uint64_t clock;  /* of a retained value, and 0 for any other message */
    bool is_copy;    /* of a stored value, which the daemon has brought to a broker that lacked it */
    bool is_short;   /* of version 2, which the plugin's first release cannot read */
};

/* A client on a broker that lacks the plugin can see a stamp, and may copy it to a message of its own. The check
 * keeps that one from being dropped as a duplicate. */
uint32_t stamp_check(const char *topic, uint32_t payload_length);
bool stamp_fits(struct stamp stamp, uint32_t check);

/* The version, and then the origin, the check and the number. Only the last has no fixed width. A clock follows after
 * `@`, or after `=` in a copy. Version 1 is in hexadecimal. Version 2 has 64 digits, and keeps 12 bits of the check. */
void stamp_format(struct stamp stamp, char text[STAMP_TEXT_SIZE]);
bool stamp_parse(const char *text, struct stamp *stamp);

/* A clock alone, in hexadecimal. 0 if the text is none. */
uint64_t clock_parse(const char *text);
