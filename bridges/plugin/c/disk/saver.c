#include "disk/saver.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { PATH_SIZE = 4096 };

static bool path_of(const struct saver *saver, const char *name, const char *suffix, char path[PATH_SIZE]) {
    return saver->directory && snprintf(path, PATH_SIZE, "%s/%s%s", saver->directory, name, suffix) < PATH_SIZE;
}

FILE *saver_open(const struct saver *saver, const char *name) {
    char path[PATH_SIZE];
    return path_of(saver, name, "", path) ? fopen(path, "rbe") : NULL;
}

bool saver_write(const struct saver *saver, const char *name, bool (*fill)(FILE *, const void *), const void *content) {
    char path[PATH_SIZE], draft[PATH_SIZE];
    if (!path_of(saver, name, "", path) || !path_of(saver, name, ".new", draft)) {
        return false;
    }
    int descriptor = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);
    FILE *file = descriptor < 0 ? NULL : fdopen(descriptor, "wb");
    bool is_written = file && fill(file, content) && fflush(file) == 0 && fsync(descriptor) == 0;
    return file && fclose(file) == 0 && is_written && rename(draft, path) == 0;
}

static bool fill_with_text(FILE *file, const void *text) { return fputs(text, file) >= 0; }

static void *save_routing_tables(void *argument) {
    struct saver *saver = argument;
    while (true) {
        pthread_mutex_lock(&saver->lock);
        while (!saver->waiting && !saver->is_stopping) {
            pthread_cond_wait(&saver->news, &saver->lock);
        }
        char *text = saver->waiting;
        saver->waiting = NULL;
        pthread_mutex_unlock(&saver->lock);
        if (!text) {
            return NULL;
        }
        saver->has_failed = !saver_write(saver, ROUTING_FILE, fill_with_text, text);
        free(text);
    }
}

void saver_start(struct saver *saver, const char *directory) {
    saver->directory = directory ? strdup(directory) : NULL;
    if (saver->directory && !pthread_mutex_init(&saver->lock, NULL) && !pthread_cond_init(&saver->news, NULL)) {
        /* The thread inherits this mask, so that every signal still wakes the broker's own. */
        sigset_t all, before;
        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, &before);
        saver->has_thread = pthread_create(&saver->thread, NULL, save_routing_tables, saver) == 0;
        pthread_sigmask(SIG_SETMASK, &before, NULL);
    }
}

static void hand_over(struct saver *saver, char *text) {
    pthread_mutex_lock(&saver->lock);
    if (text) {
        free(saver->waiting);
        saver->waiting = text;
    }
    saver->is_stopping = !text;
    pthread_cond_signal(&saver->news);
    pthread_mutex_unlock(&saver->lock);
}

void saver_save_routing_table(struct saver *saver, const char *text) {
    char *copy = saver->has_thread ? strdup(text) : NULL;
    if (copy) {
        hand_over(saver, copy);
    }
}

bool saver_works(const struct saver *saver) { return saver->has_thread && !saver->has_failed; }

void saver_stop(struct saver *saver) {
    if (saver->has_thread) {
        hand_over(saver, NULL);
        pthread_join(saver->thread, NULL);
    }
    free(saver->directory);
}
