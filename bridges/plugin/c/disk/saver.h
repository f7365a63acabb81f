/* Our files in the broker's persistence_location. Each routing table is saved at once, so that the routes outlast a
 * crash. A thread of its own does that, because a slow disk must not hold up the broker. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>

#define ROUTING_FILE "bridgewright.order"
#define STATE_FILE "bridgewright.state"

struct saver {
    char *directory; /* NULL if the broker has none */
    atomic_bool has_failed;
    bool has_thread, is_stopping;
    char *waiting; /* the newest routing table, until the thread takes it */
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t news;
};

void saver_start(struct saver *saver, const char *directory);
void saver_save_routing_table(struct saver *saver, const char *text);
bool saver_works(const struct saver *saver);
/* Returns once the last routing table is on disk. */
void saver_stop(struct saver *saver);

/* NULL if there is no such file. */
FILE *saver_open(const struct saver *saver, const char *name);
/* Replaces the file whole, or not at all. */
bool saver_write(const struct saver *saver, const char *name, bool (*fill)(FILE *, const void *), const void *content);
