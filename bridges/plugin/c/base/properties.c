#include "base/properties.h"

#include <string.h>

enum { MOST_FRAMING = 5 }; /* an identifier, and either a number or two lengths */

struct property {
    int id;
    enum { BYTE, SHORT, LONG, VARIABLE, BYTES, TEXT, PAIR } kind;
    uint8_t byte;
    uint16_t short_number; /* or the length of the bytes */
    uint32_t long_number;
    void *bytes;
    char *name, *text; /* NULL if empty */
};

static const char *or_empty(const char *text) { return text ? text : ""; }

/* Each of the broker's readers refuses a property of another kind. All refuse if there is no memory. */
static bool property_read(const mosquitto_property *from, struct property *into) {
    int id = mosquitto_property_identifier(from);
    *into = (struct property){.id = id};
    if (mosquitto_property_read_string_pair(from, id, &into->name, &into->text, false)) {
        into->kind = PAIR;
    } else if (mosquitto_property_read_string(from, id, &into->text, false)) {
        into->kind = TEXT;
    } else if (mosquitto_property_read_binary(from, id, &into->bytes, &into->short_number, false)) {
        into->kind = BYTES;
    } else if (mosquitto_property_read_byte(from, id, &into->byte, false)) {
        into->kind = BYTE;
    } else if (mosquitto_property_read_int16(from, id, &into->short_number, false)) {
        into->kind = SHORT;
    } else if (mosquitto_property_read_int32(from, id, &into->long_number, false)) {
        into->kind = LONG;
    } else if (mosquitto_property_read_varint(from, id, &into->long_number, false)) {
        into->kind = VARIABLE;
    } else {
        return false;
    }
    return true;
}

static int property_add(mosquitto_property **list, const struct property *new) {
    switch (new->kind) {
    case PAIR:
        return mosquitto_property_add_string_pair(list, new->id, or_empty(new->name), or_empty(new->text));
    case TEXT:
        return mosquitto_property_add_string(list, new->id, or_empty(new->text));
    case BYTES:
        return mosquitto_property_add_binary(list, new->id, new->bytes, new->short_number);
    case BYTE:
        return mosquitto_property_add_byte(list, new->id, new->byte);
    case SHORT:
        return mosquitto_property_add_int16(list, new->id, new->short_number);
    case LONG:
        return mosquitto_property_add_int32(list, new->id, new->long_number);
    default:
        return mosquitto_property_add_varint(list, new->id, new->long_number);
    }
}

static void property_free(struct property *property) {
    mosquitto_free(property->bytes);
    mosquitto_free(property->name);
    mosquitto_free(property->text);
}

static bool is_stamp(const mosquitto_property *property) {
    char *name = NULL;
    if (mosquitto_property_identifier(property) == MQTT_PROP_USER_PROPERTY) {
        mosquitto_property_read_string_pair(property, MQTT_PROP_USER_PROPERTY, &name, NULL, false);
    }
    bool result = name && strcmp(name, STAMP_NAME) == 0;
    mosquitto_free(name);
    return result;
}

bool find_stamp_text(const mosquitto_property *list, char text[STAMP_TEXT_SIZE]) {
    while (list && !is_stamp(list)) {
        list = mosquitto_property_next(list);
    }
    char *found = NULL;
    mosquitto_property_read_string_pair(list, MQTT_PROP_USER_PROPERTY, NULL, &found, false);
    strcpy(text, found && strlen(found) < STAMP_TEXT_SIZE ? found : "");
    mosquitto_free(found);
    return list != NULL;
}

bool is_only_a_stamp(const mosquitto_property *list) {
    return list && !mosquitto_property_next(list) && is_stamp(list);
}

char *find_response_topic(const mosquitto_property *list) {
    char *topic = NULL;
    mosquitto_property_read_string(list, MQTT_PROP_RESPONSE_TOPIC, &topic, false);
    return topic;
}

uint64_t properties_size(const mosquitto_property *list) {
    uint64_t size = 0;
    for (struct property each; list; list = mosquitto_property_next(list)) {
        if (!property_read(list, &each)) {
            return UINT32_MAX;
        }
        size += MOST_FRAMING + strlen(or_empty(each.name)) + strlen(or_empty(each.text));
        size += each.kind == BYTES ? each.short_number : 0;
        property_free(&each);
    }
    return size;
}

bool copy_without_stamps(const mosquitto_property *list, mosquitto_property **copy) {
    /* Each is added to the last one. Walking the whole list each time would let one message stall the broker. */
    mosquitto_property *last = *copy = NULL;
    for (struct property each; list; list = mosquitto_property_next(list)) {
        if (is_stamp(list)) {
            continue;
        }
        bool is_added = property_read(list, &each) && property_add(last ? &last : copy, &each) == MOSQ_ERR_SUCCESS;
        property_free(&each);
        if (!is_added) {
            mosquitto_property_free_all(copy);
            return false;
        }
        last = last ? mosquitto_property_next(last) : *copy;
    }
    return true;
}
