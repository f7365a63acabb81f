#include "messages.h"

#include <string.h>

/* A stamp, the fixed header, and the properties that each hop adds, such as the expiry. */
enum { PACKET_OVERHEAD = 128 };

static bool is_stamp(const mosquitto_property *property) {
    if (mosquitto_property_identifier(property) != MQTT_PROP_USER_PROPERTY) {
        return false;
    }
    const char *name = mosquitto_property_string_name(property);
    return name && strcmp(name, STAMP_NAME) == 0;
}

static bool is_response_topic(const mosquitto_property *property) {
    return mosquitto_property_identifier(property) == MQTT_PROP_RESPONSE_TOPIC;
}

static const char *first_text(const mosquitto_property *property, bool (*is_wanted)(const mosquitto_property *)) {
    while (property && !is_wanted(property)) {
        property = mosquitto_property_next(property);
    }
    const char *text = property ? mosquitto_property_string_value(property) : NULL;
    return property && !text ? "" : text;
}

const char *stamp_text_of(const struct mosquitto_evt_message *message) {
    return first_text(message->properties, is_stamp);
}

const char *response_topic_of(const struct mosquitto_evt_message *message) {
    return first_text(message->properties, is_response_topic);
}

bool has_only_a_stamp(const struct mosquitto_evt_message *message) {
    return message->properties && is_stamp(message->properties) && !mosquitto_property_next(message->properties);
}

/* The list belongs to the broker, so it is replaced and never edited. The broker frees whichever it no longer needs. */
bool set_stamp_text(struct mosquitto_evt_message *message, const char *text) {
    mosquitto_property *copy = NULL, *previous = NULL, *next = NULL;
    if (message->properties && !has_only_a_stamp(message) && mosquitto_property_copy_all(&copy, message->properties)) {
        return false;
    }
    /* Each is removed from the rest of the list. Searching it all each time would let one message stall the broker. */
    for (mosquitto_property *each = copy; each; each = next) {
        next = mosquitto_property_next(each);
        if (is_stamp(each)) {
            mosquitto_property_remove(previous ? &previous : &copy, each);
            mosquitto_property_free_all(&each);
        } else {
            previous = each;
        }
    }
    message->properties = copy;
    return !text ||
           !mosquitto_property_add_string_pair(&message->properties, MQTT_PROP_USER_PROPERTY, STAMP_NAME, text);
}

bool set_stamp(struct mosquitto_evt_message *message, struct stamp stamp) {
    char text[STAMP_TEXT_SIZE];
    stamp_format(stamp, text);
    return set_stamp_text(message, text);
}

struct stamp next_stamp(struct plugin *plugin, uint32_t check) {
    uint64_t number = plugin->counts.stamped++;
    seen_add(&plugin->seen, plugin->origin, number, plugin->now);
    return (struct stamp){plugin->origin, check, number, 0, false};
}

bool has_room_for_a_stamp(const struct order *order, const struct mosquitto_evt_message *message) {
    uint64_t size = (uint64_t)message->payloadlen + strlen(message->topic) + PACKET_OVERHEAD;
    return size + mosquitto_property_get_length_all(message->properties) <= order->largest_packet;
}

bool is_our_own_topic(const char *topic) {
    return topic[0] == '$' && (after(topic, "$SYS/") || after(topic, "$bridgewright")) && strcmp(topic, MOVED_TOPIC);
}

/* An error code would end a bridge's connection, or stall it. No wildcard matches this topic. */
void message_drop(struct mosquitto_evt_message *message) {
    message->topic[0] = '$';
    message->topic[1] = '\0';
    message->payload = NULL;
    message->payloadlen = 0;
    message->properties = NULL;
    message->retain = false;
}

void publish(const char *client_id, const char *topic, const char *payload, int qos, const char *stamp_text) {
    mosquitto_property *properties = NULL;
    if (mosquitto_property_add_string_pair(&properties, MQTT_PROP_USER_PROPERTY, STAMP_NAME, stamp_text) ||
        mosquitto_broker_publish_copy(client_id, topic, (int)strlen(payload), payload, qos, false, properties)) {
        mosquitto_property_free_all(&properties);
    }
}
