/* The two functions that the runtime's native engine calls. */
#include "${name}.c"

#include <stdint.h>
#include <string.h>

#define PUBLIC __attribute__((visibility("default")))

enum { M = ${NAME}_NUM_STATES, COVARIANCE_SIZE = ${NAME}_HAS_COVARIANCE * M * M };

/* `out` takes the next state, the estimate and the covariance. */
PUBLIC int krt_native_one(const char *reading, const char *state, float *out)
{
    float values[${NAME}_NUM_READING_VALUES], *const estimate = out + ${NAME}_STATE_SIZE;
    memcpy(values, reading, sizeof values);
    memcpy(out, state, sizeof(${name}_state));
    return ${name}_step((${name}_state *)out, values, estimate, estimate + M);
}

/* Row i goes to states[tracks[i]]. A refused row's outputs are NaN. */
PUBLIC void krt_native_many(intptr_t rows, const float *readings, const intptr_t *tracks, ${name}_state *states,
                            float *means, float *covariances, uint8_t *refused)
{
    for (intptr_t row = 0; row < rows; row++) {
        float *const mean = means + row * M, *const covariance = covariances ? covariances + row * COVARIANCE_SIZE : NULL;
        const float *const reading = readings + row * ${NAME}_NUM_READING_VALUES;
        refused[row] = ${name}_step(states + tracks[row], reading, mean, covariance) != ${NAME}_OK;
        for (int i = 0; refused[row] && i < M; i++) mean[i] = NAN;
        for (int i = 0; refused[row] && i < COVARIANCE_SIZE; i++) covariance[i] = NAN;
    }
}
