/* Stands in for model_selftest on the board of tests/export/cortex_m4. It steps the rows in the host's file `in`, and
 * writes to `out` each one's ticks of SysTick and its estimate. */
#include <stdint.h>

#include "model.h"

enum { OPEN = 0x01, WRITE = 0x05, READ = 0x06, READING = 1, WRITING = 5 };

static int host(uint32_t operation, uintptr_t first, uintptr_t second, uintptr_t third)
{
    const uintptr_t arguments[3] = {first, second, third};
    register uint32_t r0 __asm__("r0") = operation;
    register const uintptr_t *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return (int)r0;
}

int model_selftest(void)
{
    static model_state state;
    volatile uint32_t *const systick = (volatile uint32_t *)0xE000E010; /* control, reload, current */
    const uintptr_t in = (uintptr_t)host(OPEN, (uintptr_t) "in", READING, 2);
    const uintptr_t out = (uintptr_t)host(OPEN, (uintptr_t) "out", WRITING, 3);
    float reading[MODEL_NUM_READING_VALUES], result[1 + MODEL_NUM_STATES] = {0};
    int refused = 0;
    systick[1] = 0xFFFFFF;
    systick[0] = 5;
    while (host(READ, in, (uintptr_t)reading, sizeof reading) == 0) {
        const uint32_t before = systick[2];
        refused += model_step(&state, reading, result + 1, 0) != MODEL_OK;
        result[0] = (float)((before - systick[2]) & 0xFFFFFF);
        host(WRITE, out, (uintptr_t)result, sizeof result);
    }
    return refused;
}
