#include "base/table.h"

#include <stdlib.h>
#include <string.h>

uint64_t hash_bytes(uint64_t start, const void *bytes, size_t size) {
    for (size_t place = 0; place < size; place++) {
        start = (start ^ ((const uint8_t *)bytes)[place]) * UINT64_C(1099511628211);
    }
    return start;
}

uint64_t hash_text(uint64_t start, const char *text) { return hash_bytes(start, text, strlen(text) + 1); }

/* The table's address differs at each start, so a client cannot choose keys that share a bucket. */
static size_t bucket_of(const struct table *table, uint64_t key) {
    return (size_t)((key ^ (uintptr_t)table) * UINT64_C(0x9e3779b97f4a7c15) >> (64 - TABLE_BUCKET_BITS));
}

void *table_find(const struct table *table, uint64_t key) {
    struct entry *entry = table->buckets[bucket_of(table, key)];
    while (entry && entry->key != key) {
        entry = entry->same_bucket;
    }
    return entry;
}

static void take_out_of_routing_table(struct table *table, const struct entry *entry) {
    struct entry *older = entry->older, *newer = entry->newer;
    *(older ? &older->newer : &table->oldest) = newer;
    *(newer ? &newer->older : &table->newest) = older;
}

void *table_put(struct table *table, uint64_t key, size_t size) {
    struct entry *entry = table_find(table, key);
    if (entry) {
        take_out_of_routing_table(table, entry);
    } else if ((entry = calloc(1, size))) {
        entry->key = key;
        entry->same_bucket = table->buckets[bucket_of(table, key)];
        table->buckets[bucket_of(table, key)] = entry;
        table->count++;
    } else {
        return NULL;
    }
    struct entry *newest = table->newest;
    entry->older = newest;
    entry->newer = NULL;
    *(newest ? &newest->newer : &table->oldest) = entry;
    return table->newest = entry;
}

void table_remove(struct table *table, void *entry) {
    struct entry *going = entry, **place = &table->buckets[bucket_of(table, going->key)];
    while (*place != going) {
        place = &(*place)->same_bucket;
    }
    *place = going->same_bucket;
    take_out_of_routing_table(table, going);
    table->count--;
    free(going);
}

void table_forget(struct table *table, uint64_t key) {
    void *entry = table_find(table, key);
    if (entry) {
        table_remove(table, entry);
    }
}

void table_trim(struct table *table, size_t most) {
    while (table->count > most) {
        table_remove(table, table->oldest);
    }
}
