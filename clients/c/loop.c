/* A fixed-rate loop round an exported model. The build defines MODEL and MODEL_UPPER, as in car and CAR.
 * Here each tick's readings are a line of standard input: the observations, then the controls, with
 * commas between them and nothing for an absent one. Replace read_sensors with your own. */
#define _POSIX_C_SOURCE 200112L
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define QUOTED_(text) #text
#define QUOTED(text) QUOTED_(text)
#define JOINED_(a, b) a##_##b
#define JOINED(a, b) JOINED_(a, b)
#define SYMBOL(name) JOINED(MODEL, name)
#define MACRO(name) JOINED(MODEL_UPPER, name)
#include QUOTED(MODEL.h)

typedef SYMBOL(real) real;
enum { DIGITS = sizeof(real) == sizeof(float) ? 9 : 17 };
enum { STATES = MACRO(NUM_STATES), INPUTS = MACRO(NUM_OBSERVATIONS) + MACRO(NUM_CONTROLS) };

/* Returns 1, or 0 at the end of the input, or -1 for a line that is not INPUTS numbers. */
static int read_sensors(real *reading)
{
    char line[4096], *cell = line, *end;
    if (!fgets(line, sizeof line, stdin)) return 0;
    for (int i = 0; i < INPUTS; i++, cell = end + 1) {
        reading[i] = (real)strtod(cell, &end);
        if (end == cell) reading[i] = NAN;
        end += strspn(end, " \r\n");
        if (*end != (i + 1 < INPUTS ? ',' : '\0')) return -1;
    }
    return 1;
}

/* The deadline moves by whole periods, so a slow tick does not delay the later ones. */
static void wait_for_next(struct timespec *deadline)
{
    const long long nanoseconds = deadline->tv_nsec + llround(1e9 * (double)MACRO(DT));
    deadline->tv_sec += (time_t)(nanoseconds / 1000000000);
    deadline->tv_nsec = (long)(nanoseconds % 1000000000);
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, deadline, NULL) == EINTR) {
    }
}

int main(void)
{
    SYMBOL(state) state = {0};
    real reading[MACRO(NUM_READING_VALUES)], estimate[STATES];
    struct timespec deadline;
    int was_healthy = 1;
    int ticks = 1, got; /* ticks since the last step that succeeded */

    clock_gettime(CLOCK_MONOTONIC, &deadline);
    while ((got = read_sensors(reading)) != 0) {
        reading[MACRO(READING_DT)] = (real)ticks * MACRO(DT);
        if (got > 0 && SYMBOL(step)(&state, reading, estimate, NULL) == MACRO(OK)) {
            for (int i = 0; i < STATES; i++) printf("%.*g%c", DIGITS, (double)estimate[i], i + 1 < STATES ? ',' : '\n');
            fflush(stdout);
            if (state.restarted) fputs("the track started afresh\n", stderr);
            if (state.healthy != was_healthy) fputs(state.healthy ? "healthy again\n" : "the track is unhealthy\n", stderr);
            was_healthy = state.healthy;
            ticks = 1;
        } else {
            fputs("a reading was refused; the track keeps its state\n", stderr);
            ticks++;
        }
        wait_for_next(&deadline);
    }
    return 0;
}
