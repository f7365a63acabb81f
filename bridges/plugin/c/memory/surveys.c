#include "memory/surveys.h"

#include <stdlib.h>
#include <string.h>

enum { SUMS = 's', LIST = 'l', DELETED = 'd', ANSWERED = '+', BUSY = '?', TOO_MANY = '!' };
enum { QUESTION_BYTES = 9, FIRST_BYTES = 4096 };

struct surveyed {
    struct version version;
    uint64_t topic_hash; /* the same on every broker, which a retained topic's key is not */
    uint32_t size, topic_at;
};

struct survey *surveys_find(struct surveys *surveys, const struct mosquitto *client) {
    for (int place = 0; place < MOST_SURVEYS; place++) {
        if (surveys->all[place].client == client) {
            return &surveys->all[place];
        }
    }
    return NULL;
}

static void replace(struct surveys *surveys, struct survey *survey, struct survey next) {
    if (survey) {
        surveys->bytes -= survey->values.size + survey->topics.size;
        free(survey->values.bytes);
        free(survey->topics.bytes);
        *survey = next;
    }
}

void surveys_end(struct surveys *surveys, const struct mosquitto *client) {
    replace(surveys, surveys_find(surveys, client), (struct survey){0});
}

void surveys_end_all(struct surveys *surveys) {
    for (int place = 0; place < MOST_SURVEYS; place++) {
        replace(surveys, &surveys->all[place], (struct survey){0});
    }
}

void surveys_begin(struct surveys *surveys, const struct mosquitto *client) {
    surveys_end(surveys, client);
    replace(surveys, surveys_find(surveys, NULL), (struct survey){.client = client});
}

static bool append(struct surveys *surveys, struct growing *growing, const void *bytes, size_t size) {
    if (growing->used + size > growing->size) {
        size_t more = growing->size / 8 + size + FIRST_BYTES;
        char *grown = surveys->bytes + more <= MOST_SURVEY_BYTES ? realloc(growing->bytes, growing->size + more) : NULL;
        if (!grown) {
            return false;
        }
        growing->bytes = grown;
        growing->size += more;
        surveys->bytes += more;
    }
    memcpy(growing->bytes + growing->used, bytes, size);
    growing->used += size;
    return true;
}

/* SplitMix64's last step. Without it, two values that differ a little could cancel each other in a sum. */
static uint64_t mixed(uint64_t number) {
    number = (number ^ number >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    number = (number ^ number >> 27) * UINT64_C(0x94d049bb133111eb);
    return number ^ number >> 31;
}

void survey_note(struct surveys *surveys, struct survey *survey, const struct mosquitto_evt_message *message,
                 struct version version) {
    struct surveyed value = {version, mixed(hash_text(HASH_START, message->topic)), message->payloadlen,
                             (uint32_t)survey->topics.used};
    if (!survey->refusal && !(append(surveys, &survey->topics, message->topic, strlen(message->topic) + 1) &&
                              append(surveys, &survey->values, &value, sizeof value))) {
        bool may_fit_later = survey->values.size + survey->topics.size < MOST_SURVEY_BYTES / 4 * 3;
        replace(surveys, survey, (struct survey){survey->client, .refusal = may_fit_later ? BUSY : TOO_MANY});
    }
}

static void put_number(FILE *answer, uint64_t number, int bytes) {
    while (bytes--) {
        putc_unlocked((uint8_t)(number >> 8 * bytes), answer);
    }
}

static uint32_t number_at(const uint8_t *bytes) {
    return (uint32_t)bytes[0] << 24 | (uint32_t)bytes[1] << 16 | (uint32_t)bytes[2] << 8 | bytes[3];
}

static size_t count_of(const struct survey *survey) { return survey->values.used / sizeof(struct surveyed); }

static const struct surveyed *value_at(const struct survey *survey, size_t place) {
    return (const struct surveyed *)(const void *)survey->values.bytes + place;
}

static uint32_t bucket_of(const struct surveyed *value, uint32_t buckets) {
    return (uint32_t)value->topic_hash % buckets;
}

static void tell_sums(const struct survey *survey, uint32_t buckets, FILE *answer) {
    uint64_t sums[MOST_SURVEY_BUCKETS] = {0};
    for (size_t place = 0; place < count_of(survey); place++) {
        const struct surveyed *value = value_at(survey, place);
        sums[bucket_of(value, buckets)] +=
            mixed(mixed(value->topic_hash ^ value->version.clock) ^ value->version.payload_hash);
    }
    put_number(answer, count_of(survey), 4);
    for (uint32_t bucket = 0; bucket < buckets; bucket++) {
        put_number(answer, sums[bucket], 8);
    }
}

static void tell_values(const struct survey *survey, size_t start, size_t end, const uint8_t *mask, uint32_t buckets,
                        FILE *answer) {
    const char *before = "";
    for (size_t place = start; place < end && place < count_of(survey); place++) {
        const struct surveyed *value = value_at(survey, place);
        uint32_t bucket = bucket_of(value, buckets);
        if (mask[bucket / 8] >> bucket % 8 & 1) {
            const char *topic = survey->topics.bytes + value->topic_at;
            size_t shared = 0;
            while (shared < UINT8_MAX && topic[shared] && topic[shared] == before[shared]) {
                shared++;
            }
            put_number(answer, value->version.clock, 8);
            put_number(answer, value->version.payload_hash, 4);
            put_number(answer, value->size, 4);
            put_number(answer, shared, 1);
            fwrite(topic + shared, strlen(topic + shared) + 1, 1, answer);
            before = topic;
        }
    }
}

static void tell_deleted(const struct retained *retained, uint32_t most, FILE *answer) {
    put_number(answer, retained->seed, 8);
    uint64_t told = 0;
    for (const struct retained_topic *topic = retained->topics.oldest; topic && told < most;
         topic = topic->entry.newer) {
        if (topic->newest.payload_hash == HASH_START) {
            put_number(answer, topic->entry.key, 4);
            told++;
        }
    }
}

bool survey_answer(const struct survey *survey, const struct retained *retained, const uint8_t *question, size_t length,
                   FILE *answer) {
    if (length < QUESTION_BYTES || length > QUESTION_BYTES + MOST_SURVEY_BUCKETS / 8) {
        return false;
    }
    uint32_t first = number_at(question + 1), second = number_at(question + 5);
    uint32_t masked = 8 * (uint32_t)(length - QUESTION_BYTES);
    if (!survey || survey->refusal) {
        putc(survey ? survey->refusal : BUSY, answer);
        return true;
    }
    putc(ANSWERED, answer);
    if (question[0] == SUMS && first && first <= MOST_SURVEY_BUCKETS) {
        tell_sums(survey, first, answer);
    } else if (question[0] == LIST && masked) {
        tell_values(survey, first, second, question + QUESTION_BYTES, masked, answer);
    } else if (question[0] == DELETED) {
        tell_deleted(retained, first, answer);
    } else {
        return false;
    }
    return true;
}
