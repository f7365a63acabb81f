#include "memory/routing_table.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/names.h"

/* Reads up to nine digits, which `end` must follow. Returns what comes after that, or NULL. */
static const char *read_decimal(const char *text, char end, uint32_t *value) {
    size_t digits = text ? strspn(text, "0123456789") : 0;
    if (digits < 1 || digits > 9 || text[digits] != end) {
        return NULL;
    }
    *value = (uint32_t)strtoul(text, NULL, 10);
    return text + digits + 1;
}

enum part_result routing_add_part(struct routing_parts *parts, const char *sender, const void *payload, size_t length) {
    char heading[24] = "";
    memcpy(heading, length ? payload : "", length < sizeof heading ? length : sizeof heading - 1);
    uint32_t offset = 0, total = 0;
    const char *end = read_decimal(read_decimal(heading, ' ', &offset), '\n', &total);
    if (!end || total > ROUTING_MOST_BYTES || memchr(payload, 0, length)) {
        return PART_REFUSED;
    }
    if (offset == 0) {
        free(parts->text);
        *parts = (struct routing_parts){calloc(1, strlen(sender) + total + 2), strlen(sender) + 1, 0, total};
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

const char *routing_next_line(const char *line) {
    line += strlen(line) + 1;
    return *line ? line : NULL;
}

const char *routing_first_line(const struct routing_table *routing) {
    return routing->lines ? routing_next_line(routing->lines) : NULL;
}

static bool is_filter(const char *text) {
    return text && text[0] && !after(text, "$share/") && mosquitto_sub_topic_check(text) == MOSQ_ERR_SUCCESS;
}

static bool take_line(struct routing_table *routing, const char *line, int *links) {
    const char *value;
    uint32_t number;
    if (read_decimal(after(line, "stamp "), '\0', &number)) {
        routing->largest_packet = number;
    } else if (read_decimal(after(line, "qos "), '\0', &number) && number < 2) {
        routing->qos = (uint8_t)number;
    } else if (strcmp(line, "clocks") == 0) {
        routing->has_clocks = true;
    } else if (strcmp(line, "short") == 0) {
        routing->has_short_stamps = true;
    } else if (strcmp(line, "takeover") == 0) {
        routing->takes_over = true;
    } else if ((value = after(line, "user ")) && routing->user_count < ROUTING_MOST_USERS) {
        routing->users[routing->user_count++] = value;
    } else if ((value = after(line, "link "))) {
        /* Routes may form circles, which only stamps make safe. */
        return after(value, "bridgewright:") && routing->largest_packet && ++*links <= ROUTING_MOST_LINKS;
    } else if (strcmp(line, "receives") == 0 || strcmp(line, "sends") == 0) {
        return *links;
    } else if (!is_filter(after(line, "count "))) {
        bool is_of_a_link = after(line, "route ") || after(line, "allow ") || after(line, "deny ");
        return is_of_a_link && *links && is_filter(strchr(line, ' ') + 1);
    }
    return true;
}

static bool take_lines(struct routing_table *routing) {
    const char *line = routing_first_line(routing);
    if (!line || strcmp(line, "order 1") != 0) {
        return false;
    }
    int links = 0, lines = 0;
    while ((line = routing_next_line(line)) && strcmp(line, "end") != 0) {
        if (++lines > ROUTING_MOST_LINES || !take_line(routing, line, &links)) {
            return false;
        }
    }
    return line && strcmp(routing->text + (line - routing->lines), "end\n") == 0;
}

bool routing_parse(char *text, struct routing_table *routing) {
    size_t length = strlen(text);
    struct routing_table parsed = {.text = text, .lines = calloc(1, length + 2), .user_count = 1};
    for (size_t place = 0; parsed.lines && place < length; place++) {
        parsed.lines[place] = text[place] == '\n' ? '\0' : text[place];
    }
    parsed.users[0] = parsed.lines;
    bool is_good = take_lines(&parsed);
    routing_free(is_good ? routing : &parsed);
    if (is_good) {
        *routing = parsed;
    }
    return is_good;
}

void routing_free(struct routing_table *routing) {
    free(routing->text);
    free(routing->lines);
    *routing = (struct routing_table){0};
}
