#include "rules/messages.h"

#include <string.h>

/* A stamp, the fixed header, and the properties that each hop adds, such as the expiry. */
enum { PACKET_OVERHEAD = 128 };

bool has_a_stamp(const struct mosquitto_evt_message *message) {
    char text[STAMP_TEXT_SIZE];
    return find_stamp_text(message->properties, text);
}

/* The list belongs to the broker, so it is replaced and never edited. The broker frees whichever it no longer needs. */
bool set_stamp_text(struct mosquitto_evt_message *message, const char *text) {
    mosquitto_property *copy;
    if (!copy_without_stamps(message->properties, &copy)) {
        return false;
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
    uint64_t number = plugin->next_number++;
    plugin->counts.stamped++;
    seen_add(&plugin->seen, plugin->origin, number, plugin->now);
    return (struct stamp){plugin->origin, check, number, 0, false, plugin->routing.has_short_stamps};
}

bool is_sparkplug_birth(const char *topic) {
    return after(topic, "spBv1.0/") && (matches("spBv1.0/+/NBIRTH/+", topic) || matches("spBv1.0/+/DBIRTH/+/+", topic));
}

bool can_be_stamped(const struct routing_table *routing, const struct mosquitto_evt_message *message) {
    uint64_t size = (uint64_t)message->payloadlen + strlen(message->topic) + PACKET_OVERHEAD;
    return size + properties_size(message->properties) <= routing->largest_packet &&
           !is_sparkplug_birth(message->topic);
}

bool is_our_own_topic(const char *topic) {
    return topic[0] == '$' && (after(topic, "$SYS/") || after(topic, "$bridgewright")) && strcmp(topic, MOVED_TOPIC);
}

char *prefixed(const char *prefix, const char *topic) {
    char *result = mosquitto_malloc(strlen(prefix) + strlen(topic) + 1);
    if (result && mosquitto_pub_topic_check(strcat(strcpy(result, prefix), topic)) != MOSQ_ERR_SUCCESS) {
        mosquitto_free(result);
        return NULL;
    }
    return result;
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

void publish_bytes(const char *client_id, const char *topic, const void *payload, size_t length, int qos,
                   const char *stamp_text) {
    mosquitto_property *properties = NULL;
    if (mosquitto_property_add_string_pair(&properties, MQTT_PROP_USER_PROPERTY, STAMP_NAME, stamp_text) ||
        mosquitto_broker_publish_copy(client_id, topic, (int)length, payload, qos, false, properties)) {
        mosquitto_property_free_all(&properties);
    }
}

void publish(const char *client_id, const char *topic, const char *payload, int qos, const char *stamp_text) {
    publish_bytes(client_id, topic, payload, strlen(payload), qos, stamp_text);
}
