#include "base/clock.h"

#include <time.h>

/* Half of what a stamp can hold. A later time is nonsense, and following it would leave no room to count on. */
static const uint64_t LATEST = UINT64_C(1) << 59;

static uint64_t time_on(clockid_t id) {
    struct timespec now = {0};
    clock_gettime(id, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)(now.tv_nsec / 1000);
}

uint64_t wall_time(void) { return time_on(CLOCK_REALTIME); }

uint64_t steady_time(void) { return time_on(CLOCK_MONOTONIC); }

void clock_hear(struct clock *clock, uint64_t time) {
    uint64_t now = clock->base + steady_time();
    if (time > now && time < LATEST) {
        clock->base += time - now;
        clock->gained += time - now;
        now = time;
    }
    clock->last = now > clock->last ? now : clock->last;
}

uint64_t clock_read(struct clock *clock) {
    clock_hear(clock, wall_time());
    return ++clock->last;
}
