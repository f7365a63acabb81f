/* Feeds any bytes to the plugin's parsers, and to its table of stamps and its channel matcher beside plain ones. The
 * first byte chooses which.
 *
 * With libFuzzer, from the top of the repository:
 *   clang -g -fsanitize=fuzzer,address,undefined -Ibridges/plugin/c -o fuzz tests/plugin/fuzz.c \
 *       bridges/plugin/c/{base/{clock,matching,stamp,table},memory/*,rules/{announcements,clients},disk/state}.c
 *   ./fuzz -max_total_time=60
 * With -DONE_BY_ONE it reads inputs from standard input instead, each after its length in two bytes. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "disk/state.h"
#include "memory/surveys.h"
#include "rules/announcements.h"
#include "rules/messages.h"

#define LINK "bridgewright:a:b:1"

/* A stand-in for the broker, with one client. */
static int subscriptions, withheld;
static struct mosquitto *const DEVICE = (struct mosquitto *)&withheld;

struct stamp next_stamp(struct plugin *plugin, uint32_t check) { return (struct stamp){0}; }
void publish(const char *id, const char *topic, const char *payload, int qos, const char *stamp_text) {}
bool find_stamp_text(const mosquitto_property *list, char text[STAMP_TEXT_SIZE]) {
    stamp_format((struct stamp){0}, text);
    return true;
}
int mosquitto_client_keepalive(const struct mosquitto *client) { return 0; }
int mosquitto_client_port(const struct mosquitto *client) { return 0; }
struct mosquitto *mosquitto_client(const char *id) { return strcmp(id, "device") == 0 ? DEVICE : NULL; }
const char *mosquitto_client_id(const struct mosquitto *client) { return "device"; }
const char *mosquitto_client_username(const struct mosquitto *client) { return NULL; }
const char *mosquitto_client_address(const struct mosquitto *client) { return NULL; }
int mosquitto_client_sub_count(const struct mosquitto *client) { return 0; }
int mosquitto_client_will_set(const char *id, const char *topic, int length, const void *payload, int qos, bool retain,
                              mosquitto_property *properties) {
    return !++withheld;
}
int mosquitto_subscription_add(const struct mosquitto_subscription *subscription) { return !++subscriptions; }
int mosquitto_subscription_delete(const char *id, const char *filter) { return !subscriptions--; }
int mosquitto_pub_topic_check(const char *topic) { return !topic[0] || strpbrk(topic, "+#"); }

int mosquitto_sub_topic_check(const char *filter) {
    for (const char *sign = filter; (sign = strpbrk(sign, "+#")); sign++) {
        if ((sign > filter && sign[-1] != '/') || (sign[1] && (*sign == '#' || sign[1] != '/'))) {
            return 1;
        }
    }
    return 0;
}

static bool plainly_matches(const char *filter, const char *topic) {
    if (topic[0] == '$' && (filter[0] == '+' || filter[0] == '#')) {
        return false;
    }
    for (; *filter != '#'; filter++, topic++) {
        size_t wanted = strcspn(filter, "/"), found = strcspn(topic, "/");
        if (*filter != '+' && (wanted != found || memcmp(filter, topic, found) != 0)) {
            return false;
        }
        filter += wanted;
        topic += found;
        if (!*filter || !*topic) {
            return !*topic && (!*filter || strcmp(filter, "/#") == 0);
        }
    }
    return true;
}

int mosquitto_topic_matches_sub(const char *filter, const char *topic, bool *result) {
    *result = plainly_matches(filter, topic);
    return 0;
}

static struct plugin plugin, restarted;

static bool follow(struct plugin *follower, char *text) {
    if (!routing_parse(text, &follower->routing)) {
        return false;
    }
    links_follow(&follower->links, &follower->routing);
    channels_follow(&follower->channels, &follower->routing);
    return true;
}

static void allow_all(struct plugin *follower) {
    assert(follow(follower, strdup("\norder 1\nstamp 1\nlink " LINK "\nallow #\nend\n")));
}

static void clear(struct plugin *used) {
    assert(follow(used, strdup("\norder 1\nend\n")));
    assert(!used->links.by_name.count && !used->links.replies.count && !used->channels.by_filter.count);
    table_trim(&used->retained.topics, 0);
    table_trim(&used->devices.departed, 0);
    table_trim(&used->devices.writers, 0);
    seen_free(&used->seen);
    free(used->parts.text);
    used->parts.text = NULL;
}

static void try_stamp(const uint8_t *data, size_t size, char *text) {
    char again[STAMP_TEXT_SIZE];
    struct stamp first, second;
    if (stamp_parse(text, &first)) {
        stamp_format(first, again);
        assert(stamp_parse(again, &second));
        assert(first.origin == second.origin && first.check == second.check && first.number == second.number);
        assert(first.clock == second.clock && first.is_copy == second.is_copy && first.is_short == second.is_short);
    }
    assert(!clock_parse(text) || clock_parse(text) == strtoull(text, NULL, 16));
}

/* Each three bytes are a step, forward or back, from the highest number so far. */
static void try_numbers(const uint8_t *data, size_t size, char *text) {
    static const uint64_t SCALES[] = {1, 8, SEEN_WINDOW / 16, SEEN_WINDOW};
    static uint64_t origin;
    uint64_t added[64], highest = 0;
    origin += UINT64_C(1) << 32; /* so that no stray of an earlier input is found */
    for (size_t count = 0; count < 64 && 3 * count + 2 < size; count++) {
        const uint8_t *step = data + 3 * count;
        uint64_t distance = SCALES[step[0] % 4] * (step[1] % 18U) + step[2] % 10U;
        uint64_t number = added[count] = step[0] & 4 && distance <= highest ? highest - distance : highest + distance;
        assert(seen_rules_out(&plugin.seen, origin, number) == (!count || number > highest));
        highest = number > highest ? number : highest;
        enum sighting expected = FIRST, sighting = seen_add(&plugin.seen, origin, number, 0);
        for (size_t earlier = 0; earlier < count; earlier++) {
            expected = added[earlier] == number ? DUPLICATE : expected;
        }
        assert(highest - number < SEEN_WINDOW
                   ? sighting == expected
                   : sighting == UNKNOWN || (sighting == DUPLICATE && expected == DUPLICATE));
    }
}

/* A `|` stands between two parts. */
static void try_parts(const uint8_t *data, size_t size, char *text) {
    for (size_t start = 0, length; start <= size; start += length + 1) {
        const uint8_t *bar = memchr(data + start, '|', size - start);
        length = bar ? (size_t)(bar - data) - start : size - start;
        void *part = length ? memcpy(malloc(length), data + start, length) : NULL;
        if (routing_add_part(&plugin.parts, "sender", part, length) == PART_LAST) {
            assert(strlen(plugin.parts.text) == sizeof "sender" + plugin.parts.total);
            follow(&plugin, plugin.parts.text);
            plugin.parts.text = NULL;
        }
        free(part);
    }
}

/* As a routing table's file, which replaces a routing table that has a reply route. */
static void try_routing_table(const uint8_t *data, size_t size, char *text) {
    allow_all(&plugin);
    assert(links_add_reply_route(&plugin.links, links_find(&plugin.links, LINK), "r/1", 0));
    const char *before = plugin.routing.text;
    assert(follow(&plugin, strdup(text)) ? strcmp(plugin.routing.text, text) == 0 : plugin.routing.text == before);
    for (struct link *link = plugin.links.by_name.oldest; link; link = link->entry.newer) {
        assert(!links_add_reply_route(&plugin.links, link, "r/#", 0) &&
               !links_add_reply_route(&plugin.links, link, "+", 0));
        links_add_reply_route(&plugin.links, link, "a/b", 0);
    }
    links_tick(&plugin.links, REPLY_ROUTE_SECONDS);
    assert(subscriptions == (int)plugin.links.planned.count);
}

static bool reads(const void *bytes, size_t size) {
    clear(&restarted);
    allow_all(&restarted);
    FILE *file = fmemopen((void *)bytes, size, "rb");
    bool is_read = state_read(file, &restarted);
    fclose(file);
    return is_read;
}

/* What was written is read back whole, and not at all once it is cut short, or the input is laid over a part of it. */
static void try_state(const uint8_t *data, size_t size, char *text) {
    allow_all(&plugin);
    try_numbers(data, size < 9 ? size : 9, text);
    links_add_reply_route(&plugin.links, links_find(&plugin.links, LINK), text, 0);
    uint64_t key = hash_bytes(HASH_START, data, size);
    struct retained_topic *topic = table_put(&plugin.retained.topics, key, sizeof *topic);
    topic->newest.clock = size;
    devices_connected(&plugin.devices, DEVICE, 1);
    devices_heard(&plugin.devices, DEVICE, key, size + 1);
    plugin.stopped_at = size + 2;
    char *bytes;
    size_t length;
    FILE *file = open_memstream(&bytes, &length);
    assert(state_write(file, &plugin));
    fclose(file);
    assert(reads(bytes, length) && restarted.seen.count == plugin.seen.count);
    assert(!plugin.seen.count || memcmp(restarted.seen.origins[0], plugin.seen.origins[0], sizeof(struct origin)) == 0);
    assert(restarted.links.replies.count == plugin.links.replies.count);
    assert((topic = table_find(&restarted.retained.topics, key)) && topic->newest.clock == size);
    assert(devices_writer(&restarted.devices, key)->heard_at == size + 1);
    assert(!reads(bytes, 1 + key % (length - 1)) && !restarted.seen.count && !restarted.retained.topics.count);

    /* The counts and the lengths are near the two ends, and after the ports. */
    size_t places[] = {key % 64, length - 1 - key % 256, sizeof plugin.has_no_mount_point + key % 128};
    size_t place = places[key / 128 % 3] % length, part = size < length - place ? size : length - place;
    bool is_same = memcmp(bytes + place, data, part) == 0;
    memcpy(bytes + place, data, part);
    assert(reads(bytes, length) == is_same);
    /* With a checksum that fits, it must still do no harm. */
    uint64_t checksum = hash_bytes(HASH_START, bytes, length - sizeof checksum);
    memcpy(bytes + length - sizeof checksum, &checksum, sizeof checksum);
    reads(bytes, length);
    clear(&restarted);
    free(bytes);
}

static void try_announcement(const uint8_t *data, size_t size, char *text) {
    assert(follow(&plugin, strdup("\norder 1\ntakeover\nend\n")));
    withheld = 0;
    devices_connected(&plugin.devices, DEVICE, 0xff);
    struct mosquitto_evt_message message = {.payload = size ? (void *)data : NULL, .payloadlen = (uint32_t)size};
    bool is_good = announcement_arrives(&plugin, &message, NULL);
    devices_disconnected(&plugin.devices, &(struct mosquitto_evt_client){NULL, DEVICE, MOSQ_ERR_KEEPALIVE}, false,
                         0x200);
    char *time;
    assert(withheld == (is_good && strtoull(text, &time, 16) == device_key(DEVICE) && strtoull(time, NULL, 16) > 0xff));
}

/* Each byte is a character. The first line is a topic, and the others are filters, which may overlap. */
static void try_channels(const uint8_t *data, size_t size, char *text) {
    char *lines = calloc(1, size + 1), *routing, *rest;
    for (size_t place = 0; place < size; place++) {
        lines[place] = "aab$////++#\n\n\n"[data[place] % 14];
    }
    FILE *stream = open_memstream(&routing, &size);
    fputs("\norder 1\n", stream);
    bool is_counted = false;
    char *topic = strtok_r(lines, "\n", &rest);
    for (char *sign = topic; sign && (sign = strpbrk(sign, "+#"));) {
        *sign = 'a';
    }
    for (const char *filter; topic && (filter = strtok_r(NULL, "\n", &rest));) {
        if (!mosquitto_sub_topic_check(filter)) {
            fprintf(stream, "count %s\n", filter);
            is_counted |= plainly_matches(filter, topic);
        }
    }
    fputs("end\n", stream);
    fclose(stream);
    assert(follow(&plugin, routing));
    const struct channel *found = topic ? channel_of(&plugin.channels, topic) : NULL;
    assert(found ? plainly_matches(found->filter, topic) : !is_counted);
    free(lines);
}

/* The input is a question, to a survey that has a value on each of its tails. */
static void try_survey(const uint8_t *data, size_t size, char *text) {
    static struct surveys surveys;
    surveys_begin(&surveys, DEVICE);
    struct survey *survey = surveys_find(&surveys, DEVICE);
    char *topics = calloc(1, size + 1), *bytes;
    for (size_t place = 0; place < size; place++) {
        topics[place] = "aab/"[data[place] % 4];
    }
    for (size_t place = 0; place < size; place++) {
        struct mosquitto_evt_message message = {.topic = topics + place, .payload = topics, .payloadlen = place % 2};
        uint64_t clock = retained_publish(&plugin.retained, &message, place);
        survey_note(&surveys, survey, &message, (struct version){clock, data[place]});
    }
    size_t length;
    FILE *answer = open_memstream(&bytes, &length);
    bool is_answered = survey_answer(survey, &plugin.retained, data, size, answer);
    fclose(answer);
    assert(!is_answered || (bytes[0] == '+' && memchr("sld", data[0], 3)));
    assert(length <= 9 + 8 * MOST_SURVEY_BUCKETS + size * (18 + size));
    surveys_end(&surveys, DEVICE);
    assert(!surveys.bytes && !surveys_find(&surveys, DEVICE));
    free(bytes);
    free(topics);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static void (*const TRIALS[])(const uint8_t *, size_t, char *) = {
        try_stamp, try_numbers, try_parts, try_routing_table, try_state, try_announcement, try_channels, try_survey};
    if (size) {
        char *text = strndup((const char *)data + 1, size - 1);
        TRIALS[data[0] % (sizeof TRIALS / sizeof *TRIALS)](data + 1, size - 1, text);
        free(text);
        clear(&plugin);
        assert(subscriptions == 0);
    }
    return 0;
}

#ifdef ONE_BY_ONE
static void try_a_full_table(void) {
    static struct seen seen;
    for (uint64_t origin = 0; origin < SEEN_MOST_ORIGINS; origin++) {
        assert(seen_add(&seen, origin, 1, origin) == FIRST);
    }
    assert(seen_add(&seen, 999, 1, SEEN_IDLE_SECONDS - 1) == UNKNOWN);
    assert(seen_add(&seen, 999, 1, SEEN_IDLE_SECONDS - 1) == DUPLICATE);
    assert(!seen_rules_out(&seen, 999, 1));
    assert(seen_add(&seen, 999, 2, SEEN_IDLE_SECONDS) == FIRST);
    assert(seen_add(&seen, 1, 1, SEEN_IDLE_SECONDS) == DUPLICATE);
    assert(seen_add(&seen, 0, 1, SEEN_IDLE_SECONDS) == UNKNOWN);
    assert(seen_add(&seen, 1, UINT64_MAX - 3, SEEN_IDLE_SECONDS) == FIRST);
    assert(seen_add(&seen, 1, UINT64_MAX, SEEN_IDLE_SECONDS) == FIRST);
    seen_free(&seen);
}

int main(void) {
    int inputs = 0;
    try_a_full_table();
    for (uint16_t size; fread(&size, sizeof size, 1, stdin); inputs++) {
        uint8_t *data = malloc(size); /* of its exact size, so that the sanitizer sees a read past the end */
        LLVMFuzzerTestOneInput(data, fread(data, 1, size, stdin));
        free(data);
    }
    printf("%d\n", inputs);
    return 0;
}
#endif
