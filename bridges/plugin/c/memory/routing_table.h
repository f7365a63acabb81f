/* What the daemon tells the plugin. Each replaces the last one whole. bridges/plugin/routing_table.py has its lines. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { ROUTING_MOST_BYTES = 16 << 20, ROUTING_MOST_USERS = 8, ROUTING_MOST_LINES = 200000, ROUTING_MOST_LINKS = 2048 };

/* It is all zeros until there has been a routing table. */
struct routing_table {
    char *text;  /* the sender's account on a line of its own, and then the table as it came */
    char *lines; /* the same, with a NUL for each line's end; so an empty line ends it */
    const char *users[ROUTING_MOST_USERS]; /* whose stamps are believed; the first is the sender */
    int user_count;
    uint32_t largest_packet; /* that every broker of the fleet accepts; 0 if nothing is to be stamped */
    uint8_t qos;
    bool has_clocks, takes_over, has_short_stamps;
};

/* The parts of a routing table that have come so far. Each starts with a line `OFFSET TOTAL`, in bytes. */
struct routing_parts {
    char *text; /* as in a routing table */
    size_t start, filled, total;
};

enum part_result { PART_REFUSED, PART_KEPT, PART_LAST };
enum part_result routing_add_part(struct routing_parts *parts, const char *sender, const void *payload, size_t length);

/* Takes over the text, and frees it if it is refused. The routing table then stays as it was. */
bool routing_parse(char *text, struct routing_table *routing);
void routing_free(struct routing_table *routing);

/* The first line, and the one after another. NULL at the end. */
const char *routing_first_line(const struct routing_table *routing);
const char *routing_next_line(const char *line);
