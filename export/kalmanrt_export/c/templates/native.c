/* The two functions that the runtime's native engine calls. */
#define RESTRICT restrict
#include "${name}.c"

$check_span
#include <stdlib.h>
#include <string.h>

#define PUBLIC __attribute__((visibility("default")))

enum { COVARIANCE_SIZE = ${NAME}_HAS_COVARIANCE * E * E, OUTPUTS = ${NAME}_NUM_OUTPUTS };

/* The runtime judges the results, so these functions take the filter's step alone. */
static int is_bad(const $real *reading)
{
    return reading[WIDTH - 1] < 0.0$f || has_infinity(reading);
}

static int step_in_place($real *state, const $real *reading)
{
    $real next[S];
    if (is_bad(reading) || !advance(state, reading, next)) return 1;
    memcpy(state, next, sizeof next);
    return 0;
}

$together
/* `out` takes the next state, the estimate, the covariance and the outputs. */
PUBLIC int krt_native_one(const char *reading, const char *state, $real *out)
{
    $real values[WIDTH], old[S], *const estimate = out + ${NAME}_STATE_SIZE;
    memcpy(values, reading, sizeof values);
    memcpy(old, state, sizeof old);
    if (is_bad(values) || !advance(old, values, out)) return 1;
    read_out(out, estimate, estimate + M);
    read_outputs(out, estimate + M + COVARIANCE_SIZE);
    return 0;
}

#ifdef TOGETHER
/* Starts the next TOGETHER rows, unless two are of one track. */
static int start_together(work *all, const $real *readings, const intptr_t *tracks, const $real *states)
{
    for (int k = 1; k < TOGETHER; k++) {
        for (int other = 0; other < k; other++) {
            if (tracks[other] == tracks[k]) return 0;
        }
    }
    for (int k = 0; k < TOGETHER; k++) {
        memcpy(all[k].reading, readings + k * WIDTH, sizeof all->reading);
        memcpy(all[k].old, states + tracks[k] * S, sizeof all->old);
    }
    first_parts(all);
    return 1;
}
#endif

/* Row i goes to states[tracks[i]]. A refused row's outputs are NaN. */
PUBLIC void krt_native_many(intptr_t rows, const $real *readings, const intptr_t *tracks, $real *states,
                            $real *means, $real *covariances, uint8_t *refused, $real *outputs
#ifdef CHECKS
                            , $real *checks
#endif
)
{
#ifdef TOGETHER
    work *const all = rows >= TOGETHER ? malloc(TOGETHER * sizeof(work)) : NULL;
    int started = 0;
#endif
    for (intptr_t row = 0; row < rows; row++) {
        $real *const mean = means + row * M, *const covariance = covariances ? covariances + row * COVARIANCE_SIZE : NULL;
        const $real *const reading = readings + row * WIDTH;
        $real *const state = states + tracks[row] * S;
#ifdef TOGETHER
        if (!started && all && rows - row >= TOGETHER && start_together(all, reading, tracks + row, states)) {
            started = TOGETHER;
        }
        if (started) refused[row] = last_part(all + TOGETHER - started--, state) != 0;
        else
#endif
            refused[row] = step_in_place(state, reading);
        read_out(state, mean, covariance);
        for (int i = 0; refused[row] && i < M; i++) mean[i] = NAN;
        for (int i = 0; refused[row] && i < COVARIANCE_SIZE; i++) covariance[i] = NAN;
        if (OUTPUTS > 0) read_outputs(state, outputs + row * OUTPUTS);
        for (int i = 0; refused[row] && i < OUTPUTS; i++) outputs[row * OUTPUTS + i] = NAN;
#ifdef CHECKS
        memcpy(checks + row * CHECKS_SIZE, state + CHECKS, CHECKS_SIZE * sizeof *state);
#endif
    }
#ifdef TOGETHER
    free(all);
#endif
}
