/* The fleet's time, in microseconds since 1970. It is that of the fastest clock which this broker has heard of, and it
 * runs on from there whatever happens to the host's own. So a wrong clock does not make one broker's values newer. */
#pragma once

#include <stdint.h>

enum { SECOND = 1000000 };

struct clock {
    uint64_t base;   /* what the time is ahead of a clock that nobody sets */
    uint64_t last;   /* the last reading */
    uint64_t gained; /* by jumps that the links have not been told of */
};

/* The host's own, in microseconds since 1970. */
uint64_t wall_time(void);
/* In microseconds, on a clock that nobody sets. */
uint64_t steady_time(void);

/* Each reading is later than the last, and than every time that has been heard. */
uint64_t clock_read(struct clock *clock);
void clock_hear(struct clock *clock, uint64_t time);
