/* What the broker's store held under some filters at one moment, without the payloads. By that the daemon compares two
 * brokers in a few bytes. bridges/plugin/survey.py has the questions and the answers.
 *
 * No API reads the store. So the daemon subscribes, and we note each value as it leaves, and hold it back. */
#pragma once

#include <stdio.h>

#include "memory/retained.h"

/* The bytes are for all surveys together. One that does not fit is given up, and its answers say so. */
enum { MOST_SURVEYS = 32, MOST_SURVEY_BYTES = 128 << 20, MOST_SURVEY_BUCKETS = 4096 };

struct growing {
    char *bytes;
    size_t used, size;
};

struct survey {
    const struct mosquitto *client; /* NULL if it is not in use */
    struct growing values, topics;
    char refusal; /* why it was given up, or 0 */
};

struct surveys {
    struct survey all[MOST_SURVEYS];
    size_t bytes;
};

/* Without room there is none, which its answers say. */
void surveys_begin(struct surveys *surveys, const struct mosquitto *client);
struct survey *surveys_find(struct surveys *surveys, const struct mosquitto *client);
void surveys_end(struct surveys *surveys, const struct mosquitto *client);
void surveys_end_all(struct surveys *surveys);

void survey_note(struct surveys *surveys, struct survey *survey, const struct mosquitto_evt_message *message,
                 struct version version);

/* False if the question is malformed. The survey may be NULL. */
bool survey_answer(const struct survey *survey, const struct retained *retained, const uint8_t *question, size_t length,
                   FILE *answer);
