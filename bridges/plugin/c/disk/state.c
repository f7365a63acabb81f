#include "disk/state.h"

#include <string.h>

/* After this come the retained topics' seed, the time and the ports, and then the origins, those topics and the reply
 * routes, each after its count. Then, except in an older file, come how far the fleet's time was ahead of the
 * host's, the clients and the writers. A checksum of all that ends the file. Numbers have 64 bits, in the host's byte
 * order. */
static const char HEADER[] = "Bridgewright plugin state 1\n";

struct stream {
    FILE *file;
    uint64_t checksum;
    bool has_failed;
};

static void put(struct stream *stream, const void *bytes, size_t size) {
    stream->has_failed |= fwrite(bytes, size, 1, stream->file) != 1;
    stream->checksum = hash_bytes(stream->checksum, bytes, size);
}

static void put_number(struct stream *stream, uint64_t number) { put(stream, &number, sizeof number); }

static void put_text(struct stream *stream, const char *text) {
    put_number(stream, strlen(text) + 1);
    put(stream, text, strlen(text) + 1);
}

/* The broker has sent the wills of those that were still connected, and a link may have to send them again. */
static void put_devices(struct stream *stream, const struct plugin *plugin) {
    const struct devices *devices = &plugin->devices;
    const struct table *tables[] = {&devices->departed, &devices->connected};
    put_number(stream, devices->departed.count + devices->connected.count);
    for (size_t place = 0; place < sizeof tables / sizeof *tables; place++) {
        for (const struct device *device = tables[place]->oldest; device; device = device->entry.newer) {
            put_number(stream, device->entry.key);
            put_number(stream, device_last_heard(devices, device));
            put_number(stream, device_has_moved(devices, device) ? device->moved_at : 0);
            put_number(stream, device->left_at ? device->left_at : plugin->stopped_at);
            put_number(stream, device->said_goodbye);
        }
    }
    put_number(stream, devices->writers.count);
    for (const struct writer *writer = devices->writers.oldest; writer; writer = writer->entry.newer) {
        put_number(stream, writer->entry.key);
        put_number(stream, writer->device);
    }
}

bool state_write(FILE *file, const void *content) {
    const struct plugin *plugin = content;
    struct stream stream = {file, HASH_START, false};
    put(&stream, HEADER, sizeof HEADER);
    put_number(&stream, plugin->retained.seed);
    put_number(&stream, plugin->stopped_at);
    put(&stream, plugin->has_no_mount_point, sizeof plugin->has_no_mount_point);
    put_number(&stream, (uint64_t)plugin->seen.count);
    for (int place = 0; place < plugin->seen.count; place++) {
        const struct origin *origin = plugin->seen.origins[place];
        put_number(&stream, origin->id);
        put_number(&stream, plugin->now - origin->heard_at);
        put_number(&stream, origin->highest);
        put(&stream, origin->bits, sizeof origin->bits);
    }
    put_number(&stream, plugin->retained.topics.count);
    for (const struct retained_topic *topic = plugin->retained.topics.oldest; topic; topic = topic->entry.newer) {
        put_number(&stream, topic->entry.key);
        put(&stream, &topic->newest, sizeof topic->newest);
        put_number(&stream, topic->last_arrival);
    }
    put_number(&stream, plugin->links.replies.count);
    for (const struct route *route = plugin->links.replies.oldest; route; route = route->entry.newer) {
        put_text(&stream, route->link->name);
        put_text(&stream, route->filter);
    }
    uint64_t own_time = wall_time();
    put_number(&stream, plugin->stopped_at > own_time ? plugin->stopped_at - own_time : 0);
    put_devices(&stream, plugin);
    put_number(&stream, stream.checksum);
    return !stream.has_failed;
}

static bool get(FILE *file, void *bytes, size_t size) { return fread(bytes, size, 1, file) == 1; }

static uint64_t get_number(FILE *file) {
    uint64_t number = 0;
    return get(file, &number, sizeof number) ? number : 0;
}

static bool get_text(FILE *file, char text[UINT16_MAX + 1]) {
    uint64_t size = get_number(file);
    return size <= UINT16_MAX + 1 && get(file, text, (size_t)size) && !text[size - 1];
}

/* A wrong bit would drop a message, so the whole file is checked before any of it is believed. */
static bool is_whole(FILE *file) {
    char header[sizeof HEADER];
    long size = fseek(file, 0, SEEK_END) == 0 ? ftell(file) : 0;
    uint64_t checksum = HASH_START;
    rewind(file);
    for (long left = size - (long)sizeof checksum; left > 0; left--) {
        uint8_t byte = (uint8_t)getc_unlocked(file);
        checksum = hash_bytes(checksum, &byte, 1);
    }
    return get_number(file) == checksum && fseek(file, 0, SEEK_SET) == 0 && get(file, header, sizeof header) &&
           memcmp(header, HEADER, sizeof header) == 0;
}

static void get_devices(FILE *file, struct devices *devices) {
    for (uint64_t count = get_number(file); count > 0 && !feof(file); count--) {
        struct device *device = table_put(&devices->departed, get_number(file), sizeof *device + 1);
        if (!device) {
            return;
        }
        device->connected_at = device->heard_at = get_number(file);
        device->moved_at = get_number(file);
        device->left_at = get_number(file);
        device->said_goodbye = get_number(file);
    }
    for (uint64_t count = get_number(file); count > 0 && !feof(file); count--) {
        struct writer *writer = table_put(&devices->writers, get_number(file), sizeof *writer);
        if (!writer) {
            return;
        }
        writer->device = get_number(file);
    }
}

bool state_read(FILE *file, struct plugin *plugin) {
    if (!is_whole(file)) {
        return false;
    }
    plugin->retained.seed = get_number(file);
    plugin->stopped_at = get_number(file);
    clock_hear(&plugin->clock, plugin->stopped_at);
    get(file, plugin->has_no_mount_point, sizeof plugin->has_no_mount_point);
    for (uint64_t count = get_number(file); count > 0; count--) {
        struct origin *origin = seen_origin(&plugin->seen, get_number(file), plugin->now);
        if (!origin) {
            return false;
        }
        origin->heard_at -= get_number(file);
        origin->highest = get_number(file);
        if (!get(file, origin->bits, sizeof origin->bits)) {
            return false;
        }
    }
    for (uint64_t count = get_number(file); count > 0; count--) {
        struct retained_topic *topic = table_put(&plugin->retained.topics, get_number(file), sizeof *topic);
        if (!topic || !get(file, &topic->newest, sizeof topic->newest)) {
            return false;
        }
        topic->last_arrival = get_number(file);
    }
    static char name[UINT16_MAX + 1], filter[UINT16_MAX + 1];
    for (uint64_t count = get_number(file); count > 0 && get_text(file, name) && get_text(file, filter); count--) {
        struct link *link = links_find(&plugin->links, name);
        if (link) {
            links_add_reply_route(&plugin->links, link, filter, plugin->now);
        }
    }
    uint64_t ahead = get_number(file);
    /* In an older file that was the checksum, and nothing follows. */
    if (ungetc(getc(file), file) != EOF) {
        clock_hear(&plugin->clock, wall_time() + ahead);
        get_devices(file, &plugin->devices);
    }
    return true;
}
