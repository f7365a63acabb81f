/* The part of Mosquitto 2.1's public plugin API that we use, so that a host needs no headers to build the plugin.
 * Each function must be in Mosquitto's src/linker.syms. Debian's build exports more, and the official image does not.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    PLUGIN_API_VERSION = 5,
    MOSQ_ERR_SUCCESS = 0,
    MOSQ_ERR_ACL_DENIED = 12,
    MOSQ_ERR_UNKNOWN = 13,
    MOSQ_ERR_KEEPALIVE = 19,
    MOSQ_EVT_MESSAGE_IN = 7,
    MOSQ_EVT_TICK = 9,
    MOSQ_EVT_DISCONNECT = 10,
    MOSQ_EVT_CONNECT = 11,
    MOSQ_EVT_SUBSCRIBE = 12,
    MOSQ_EVT_MESSAGE_OUT = 27,
    MOSQ_EVT_CLIENT_OFFLINE = 28,
    MOSQ_LOG_WARNING = 4,
    MOSQ_LOG_ERR = 8,
    MQTT_PROP_RESPONSE_TOPIC = 8,
    MQTT_PROP_USER_PROPERTY = 38,
    MQTT_SUB_OPT_NO_LOCAL = 4,
    MQTT_SUB_OPT_RETAIN_AS_PUBLISHED = 8,
};

struct mosquitto; /* a client, or one of the broker's own bridges */
typedef struct mosquitto_plugin_id mosquitto_plugin_id_t;
typedef struct mosquitto_property mosquitto_property;

struct mosquitto_opt {
    char *key;
    char *value;
};

struct mosquitto_subscription {
    const char *client_id;
    const char *topic_filter;
    mosquitto_property *properties;
    uint32_t identifier;
    uint8_t options;
    void *reserved[8];
};

/* Only the broker makes events, so the fields after the last one that we use are left out. */
struct mosquitto_evt_message {
    void *reserved;
    struct mosquitto *client;
    char *topic;
    void *payload;
    mosquitto_property *properties;
    char *reason_string;
    uint32_t payloadlen;
    uint8_t qos;
    uint8_t reason_code;
    bool retain;
};

struct mosquitto_evt_subscribe {
    void *reserved;
    struct mosquitto *client;
    struct mosquitto_subscription data;
};

struct mosquitto_evt_client {
    void *reserved;
    struct mosquitto *client;
    int reason; /* not in a connect */
};

typedef int (*mosquitto_callback)(int event, void *event_data, void *user_data);

int mosquitto_callback_register(mosquitto_plugin_id_t *, int event, mosquitto_callback, const void *, void *user_data);
int mosquitto_plugin_set_info(mosquitto_plugin_id_t *, const char *name, const char *version);
void mosquitto_log_printf(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));
void *mosquitto_malloc(size_t size);
char *mosquitto_strdup(const char *text);
void mosquitto_free(void *memory);
const char *mosquitto_persistence_location(void);
int mosquitto_broker_publish_copy(const char *client_id, const char *topic, int length, const void *payload, int qos,
                                  bool retain, mosquitto_property *);
int mosquitto_subscription_add(const struct mosquitto_subscription *);
int mosquitto_subscription_delete(const char *client_id, const char *topic_filter);
int mosquitto_client_will_set(const char *client_id, const char *topic, int length, const void *payload, int qos,
                              bool retain, mosquitto_property *);
int mosquitto_pub_topic_check(const char *topic);
int mosquitto_sub_topic_check(const char *topic_filter);
int mosquitto_topic_matches_sub(const char *topic_filter, const char *topic, bool *result);

struct mosquitto *mosquitto_client(const char *client_id);
const char *mosquitto_client_address(const struct mosquitto *);
const char *mosquitto_client_id(const struct mosquitto *);
const char *mosquitto_client_username(const struct mosquitto *);
int mosquitto_client_keepalive(const struct mosquitto *);
int mosquitto_client_port(const struct mosquitto *);
int mosquitto_client_protocol_version(const struct mosquitto *);
int mosquitto_client_sub_count(const struct mosquitto *);

mosquitto_property *mosquitto_property_next(const mosquitto_property *);
int mosquitto_property_identifier(const mosquitto_property *);
void mosquitto_property_free_all(mosquitto_property **list);
int mosquitto_property_add_byte(mosquitto_property **list, int id, uint8_t);
int mosquitto_property_add_int16(mosquitto_property **list, int id, uint16_t);
int mosquitto_property_add_int32(mosquitto_property **list, int id, uint32_t);
int mosquitto_property_add_varint(mosquitto_property **list, int id, uint32_t);
int mosquitto_property_add_binary(mosquitto_property **list, int id, const void *, uint16_t length);
int mosquitto_property_add_string(mosquitto_property **list, int id, const char *);
int mosquitto_property_add_string_pair(mosquitto_property **list, int id, const char *name, const char *value);

/* Each returns the first property of the list that has this id, or NULL. */
typedef const mosquitto_property *properties_t;
properties_t mosquitto_property_read_byte(properties_t, int id, uint8_t *, bool skip_first);
properties_t mosquitto_property_read_int16(properties_t, int id, uint16_t *, bool skip_first);
properties_t mosquitto_property_read_int32(properties_t, int id, uint32_t *, bool skip_first);
properties_t mosquitto_property_read_varint(properties_t, int id, uint32_t *, bool skip_first);
properties_t mosquitto_property_read_binary(properties_t, int id, void **, uint16_t *length, bool skip_first);
properties_t mosquitto_property_read_string(properties_t, int id, char **, bool skip_first);
properties_t mosquitto_property_read_string_pair(properties_t, int id, char **name, char **value, bool skip_first);
