/* What the daemon tells the plugin. Each order replaces the last one whole. bridges/plugin/routing_table.py has its lines. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { ORDER_MOST_BYTES = 16 << 20, ORDER_MOST_USERS = 8, ORDER_MOST_LINES = 200000, ORDER_MOST_LINKS = 2048 };

/* It is all zeros until there has been an order. */
struct order {
    char *text;                          /* the sender's account on a line of its own, and then the order as it came */
    char *lines;                         /* the same, with a NUL for each line's end; so an empty line ends it */
    const char *users[ORDER_MOST_USERS]; /* whose stamps are believed; the first is the sender */
    int user_count;
    uint32_t largest_packet; /* that every broker of the fleet accepts; 0 if nothing is to be stamped */
    uint8_t qos;
    bool has_clocks, takes_over;
};

/* The parts of an order that have come so far. Each starts with a line `OFFSET TOTAL`, in bytes. */
struct order_parts {
    char *text; /* as in an order */
    size_t start, filled, total;
};

enum part_result { PART_REFUSED, PART_KEPT, PART_LAST };
enum part_result order_add_part(struct order_parts *parts, const char *sender, const void *payload, size_t length);

/* Takes over the text, and frees it if it is refused. The order then stays as it was. */
bool order_parse(char *text, struct order *order);
void order_free(struct order *order);

/* The first line, and the one after another. NULL at the end. */
const char *order_first(const struct order *order);
const char *order_next(const char *line);

/* What follows the prefix, or NULL if the text does not start with it. */
const char *after(const char *text, const char *prefix);
