#include "order.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "broker.h"

const char *after(const char *text, const char *prefix) {
    return strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

/* Reads up to nine digits, which `end` must follow. Returns what comes after that, or NULL. */
static const char *read_decimal(const char *text, char end, uint32_t *value) {
    size_t digits = text ? strspn(text, "0123456789") : 0;
    if (digits < 1 || digits > 9 || text[digits] != end) {
        return NULL;
    }
    *value = (uint32_t)strtoul(text, NULL, 10);
    return text + digits + 1;
}

enum part_result order_add_part(struct order_parts *parts, const char *sender, const void *payload, size_t length) {
    char heading[24] = "";
    memcpy(heading, length ? payload : "", length < sizeof heading ? length : sizeof heading - 1);
    uint32_t offset = 0, total = 0;
    const char *end = read_decimal(read_decimal(heading, ' ', &offset), '\n', &total);
    if (!end || total > ORDER_MOST_BYTES || memchr(payload, 0, length)) {
        return PART_REFUSED;
    }
    if (offset == 0) {
        free(parts->text);
        *parts = (struct order_parts){calloc(1, strlen(sender) + total + 2), strlen(sender) + 1, 0, total};
        if (parts->text) {
            snprintf(parts->text, parts->start + 1, "%s\n", sender);
        }
    }
    size_t size = length - (size_t)(end - heading);
    if (!parts->text || offset != parts->filled || total != parts->total || size > total - offset) {
        return PART_REFUSED;
    }
    memcpy(parts->text + parts->start + offset, (const char *)payload + (end - heading), size);
    parts->filled += size;
    return parts->filled == total ? PART_LAST : PART_KEPT;
}

const char *order_next(const char *line) {
    line += strlen(line) + 1;
    return *line ? line : NULL;
}

const char *order_first(const struct order *order) { return order->lines ? order_next(order->lines) : NULL; }

static bool is_filter(const char *text) {
    return text && text[0] && !after(text, "$share/") && mosquitto_sub_topic_check(text) == MOSQ_ERR_SUCCESS;
}

static bool take_line(struct order *order, const char *line, int *links) {
    const char *value;
    uint32_t number;
    if (read_decimal(after(line, "stamp "), '\0', &number)) {
        order->largest_packet = number;
    } else if (read_decimal(after(line, "qos "), '\0', &number) && number < 2) {
        order->qos = (uint8_t)number;
    } else if (strcmp(line, "clocks") == 0) {
        order->has_clocks = true;
    } else if (strcmp(line, "takeover") == 0) {
        order->takes_over = true;
    } else if ((value = after(line, "user ")) && order->user_count < ORDER_MOST_USERS) {
        order->users[order->user_count++] = value;
    } else if ((value = after(line, "link "))) {
        /* Routes may form circles, which only stamps make safe. */
        return after(value, "bridgewright:") && order->largest_packet && ++*links <= ORDER_MOST_LINKS;
    } else if (!is_filter(after(line, "count "))) {
        bool is_of_a_link = after(line, "route ") || after(line, "allow ") || after(line, "deny ");
        return is_of_a_link && *links && is_filter(strchr(line, ' ') + 1);
    }
    return true;
}

static bool take_lines(struct order *order) {
    const char *line = order_first(order);
    if (!line || strcmp(line, "order 1") != 0) {
        return false;
    }
    int links = 0, lines = 0;
    while ((line = order_next(line)) && strcmp(line, "end") != 0) {
        if (++lines > ORDER_MOST_LINES || !take_line(order, line, &links)) {
            return false;
        }
    }
    return line && strcmp(order->text + (line - order->lines), "end\n") == 0;
}

bool order_parse(char *text, struct order *order) {
    size_t length = strlen(text);
    struct order parsed = {.text = text, .lines = calloc(1, length + 2), .user_count = 1};
    for (size_t place = 0; parsed.lines && place < length; place++) {
        parsed.lines[place] = text[place] == '\n' ? '\0' : text[place];
    }
    parsed.users[0] = parsed.lines;
    bool is_good = take_lines(&parsed);
    order_free(is_good ? order : &parsed);
    if (is_good) {
        *order = parsed;
    }
    return is_good;
}

void order_free(struct order *order) {
    free(order->text);
    free(order->lines);
    *order = (struct order){0};
}
