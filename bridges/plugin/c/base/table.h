/* A hash table that also keeps its entries in the order of their last use, so that a full one can drop the oldest. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define HASH_START UINT64_C(14695981039346656037)

/* FNV-1a. A hash can be the start of the next. That of a text includes its terminator. */
uint64_t hash_bytes(uint64_t start, const void *bytes, size_t size);
uint64_t hash_text(uint64_t start, const char *text);

/* The first member of whatever a table holds. The key is a hash, which is taken to be unique. */
struct entry {
    uint64_t key;
    struct entry *same_bucket;
    void *older, *newer;
};

enum { TABLE_BUCKET_BITS = 17 }; /* fixed, because growing would hold up the broker */

/* An empty one is all zeros. */
struct table {
    struct entry *buckets[1 << TABLE_BUCKET_BITS];
    void *oldest, *newest;
    size_t count;
};

void *table_find(const struct table *table, uint64_t key);
/* Finds the entry, or makes one that is all zeros, and makes it the newest. NULL if there is no memory. */
void *table_put(struct table *table, uint64_t key, size_t size);
void table_remove(struct table *table, void *entry);
/* Removes the entry with that key, if there is one. */
void table_forget(struct table *table, uint64_t key);
/* Removes the oldest entries until there are no more than so many. */
void table_trim(struct table *table, size_t most);
