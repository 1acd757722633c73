/* One group of tracks through all its rows, forward or backward. */
#include <stdlib.h>
#include <string.h>

#include "kernel.h"
#include "vectors.h"
#include "operations.h"

enum { KEPT_STEPS = 16 }; /* for which a layer's inputs and gradients wait, to make one large product */

typedef struct {
    int64_t steps, tracks, first, seed_stride;
    const real *weights, *rows; /* steps x tracks x ... */
    real *carry;                /* tracks x ...: the first, and then the last. Backward, the first's gradient */
    loose_vec *states;          /* steps x ...: this group's carry before each row, or NULL */
    real *outputs;              /* steps x tracks x ..., or NULL */
    double *totals;             /* tracks x ..., or NULL */
    const real *seeds;          /* the gradient of the outputs */
    real *of_rows;
    double *of_weights;         /* this group's */
} job;

int lanes(void) { return LANES; }

/* Subnormal numbers are many times slower, and a fading gradient is full of them. Returns the mode so far. */
static uint64_t set_mode(uint64_t keep, uint64_t add, int flush)
{
    uint64_t before = 0;
#if defined(__SSE__)
    before = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr((unsigned)((before & keep) | add | (flush ? 0x8040 : 0)));
#elif defined(__aarch64__)
    __asm__ volatile("mrs %0, fpcr" : "=r"(before));
    __asm__ volatile("msr fpcr, %0" : : "r"((before & keep) | add | (flush ? 1u << 24 : 0)));
#endif
    return before;
}

/* The program's slots, then `more` vectors of zeros. */
static vec *workspace(const program *own, const real *weights, size_t more)
{
    vec *const slots = aligned_alloc(VECTOR_BYTES, (own->slots + more) * sizeof(vec));
    if (!slots) return NULL;
    memset(slots + own->slots, 0, more * sizeof(vec));
    for (uint32_t k = 0; k < own->constant_slots.count; k++) slots[own->constant_slots.at[k]] = ALL(own->constants[k]);
    for (uint32_t k = 0; k < own->weight_slots.count; k++) slots[own->weight_slots.at[k]] = ALL(weights[own->weight_places.at[k]]);
    return slots;
}

static int used_lanes(const job *own) { return own->tracks - own->first < LANES ? (int)(own->tracks - own->first) : LANES; }

/* From tracks x count into the slots at `places`. Lanes beyond the last track repeat it. */
static void gather(vec *slots, const uint32_t *places, const real *from, uint32_t count, const job *own)
{
    for (int lane = 0, used = used_lanes(own); lane < LANES; lane++) {
        const real *const values = from + (own->first + (lane < used ? lane : used - 1)) * count;
        for (uint32_t k = 0; k < count; k++) ((real *)(slots + (places ? places[k] : k)))[lane] = values[k];
    }
}

static void scatter(real *to, const vec *slots, const uint32_t *places, uint32_t count, const job *own)
{
    for (int lane = 0, used = used_lanes(own); lane < used; lane++) {
        for (uint32_t k = 0; k < count; k++) to[(own->first + lane) * count + k] = slots[places ? places[k] : k][lane];
    }
}

int run_forward(const job *own)
{
    const uint32_t size = sizes.at[0], width = sizes.at[1], count = sizes.at[2];
    const uint32_t *const inputs = forward.inputs.at, *const outputs = forward.outputs.at;
    vec *const slots = workspace(&forward, own->weights, size + count);
    if (!slots) return 1;
    vec *const carry = slots + forward.slots, *const sums = carry + size;
    const uint64_t mode = set_mode(~0ull, 0, 1);
    gather(carry, NULL, own->carry, size, own);
    for (int64_t step = 0; step < own->steps; step++) {
        for (uint32_t k = 0; k < size; k++) slots[inputs[k]] = carry[k];
        if (own->states) memcpy(own->states + step * size, carry, size * sizeof(vec));
        gather(slots, inputs + size, own->rows + step * own->tracks * width, width, own);
        run(&forward, slots, own->weights);
        for (uint32_t k = 0; k < size; k++) carry[k] = slots[outputs[k]];
        if (own->outputs) scatter(own->outputs + step * own->tracks * count, slots, outputs + size, count, own);
        for (uint32_t k = 0; own->totals && k < count; k++) {
            sums[k] += slots[outputs[size + k]];
            if ((step + 1) % KEPT_STEPS && step + 1 < own->steps) continue;
            for (int lane = 0; lane < used_lanes(own); lane++) own->totals[(own->first + lane) * count + k] += sums[k][lane];
            sums[k] = ALL(0);
        }
    }
    scatter(own->carry, carry, NULL, size, own);
    set_mode(0, mode, 0);
    free(slots);
    return 0;
}

INLINE real lanes_total(vec x)
{
    typedef real quarter __attribute__((vector_size(16)));
    union { vec whole; quarter parts[VECTOR_BYTES / 16]; } both = {x};
    UNROLLED for (int k = 1; k < VECTOR_BYTES / 16; k++) both.parts[0] += both.parts[k];
    const quarter sum = both.parts[0];
    return BY_PRECISION((sum[0] + sum[2]) + (sum[1] + sum[3]), sum[0] + sum[1]);
}

/* `kept` has KEPT_STEPS + 1 vectors for each of the layer's inputs, then for each output's gradient. */
enum { APART = KEPT_STEPS + 1, BLOCK = 4, NARROW = VECTOR_BYTES == 64 ? 4 : 2 };
static void add_layer_gradient(double *to, const layer *own, const vec *kept, int steps)
{
    const vec *const gradients = kept + own->inputs * APART;
    for (uint32_t j = 0; j < own->outputs; j += NARROW) {
        for (uint32_t i = 0; i < own->inputs; i += BLOCK) {
            vec sums[NARROW][BLOCK];
            UNROLLED for (int k = 0; k < NARROW * BLOCK; k++) sums[k / BLOCK][k % BLOCK] = ALL(0);
            for (int step = 0; step < steps; step++) {
                UNROLLED for (int k = 0; k < NARROW * BLOCK; k++) {
                    sums[k / BLOCK][k % BLOCK] += gradients[(j + k / BLOCK) * APART + step] * kept[(i + k % BLOCK) * APART + step];
                }
            }
            UNROLLED for (int k = 0; k < NARROW * BLOCK; k++) {
                if (j + k / BLOCK >= own->outputs || i + k % BLOCK >= own->inputs) continue;
                to[own->first + (j + k / BLOCK) * own->across + (i + k % BLOCK) * own->along] += lanes_total(sums[k / BLOCK][k % BLOCK]);
            }
        }
    }
    for (uint32_t j = 0; own->bias != NO_BIAS && j < own->outputs; j++) {
        vec sum = ALL(0);
        for (int step = 0; step < steps; step++) sum += gradients[j * APART + step];
        to[own->bias + j] += lanes_total(sum);
    }
}

/* Each step is computed again from the carry before it, so only that is kept for a row. */
int run_backward(const job *own)
{
    const uint32_t size = sizes.at[0], width = sizes.at[1], count = sizes.at[2], free_places = sizes.at[3];
    const uint32_t *const inputs = backward.inputs.at, *const outputs = backward.outputs.at, *const seeds = inputs + 2 * size + width;
    const uint32_t *const of_scalars = outputs + size + free_places, *const of_layers = of_scalars + scalars.count;
    const uint32_t waiting = backward.outputs.count - (uint32_t)(of_layers - outputs);
    vec *const slots = workspace(&backward, own->weights, size + scalars.count + (waiting + BLOCK) * APART);
    if (!slots) return 1;
    vec *const later = slots + backward.slots, *const sums = later + size, *const kept = sums + scalars.count, is_used;
    const uint64_t mode = set_mode(~0ull, 0, 1);
    for (int lane = 0; lane < LANES; lane++) is_used[lane] = lane < used_lanes(own);
    for (int64_t step = own->steps - 1, done = 0; step >= 0; step--) {
        for (uint32_t k = 0; k < size; k++) {
            slots[inputs[k]] = own->states[step * size + k];
            slots[inputs[size + width + k]] = later[k];
        }
        gather(slots, inputs + size, own->rows + step * own->tracks * width, width, own);
        gather(slots, seeds, own->seeds + step * own->seed_stride, count, own);
        for (uint32_t k = 0; k < count; k++) slots[seeds[k]] *= is_used;
        run(&backward, slots, own->weights);
        for (uint32_t k = 0; k < size; k++) later[k] = slots[outputs[k]];
        scatter(own->of_rows + step * own->tracks * free_places, slots, outputs + size, free_places, own);
        for (uint32_t k = 0; k < scalars.count; k++) sums[k] += slots[of_scalars[k]];
        for (uint32_t k = 0; k < waiting; k++) kept[k * APART + done] = slots[of_layers[k]];
        if (++done < KEPT_STEPS && step) continue;
        for (uint32_t k = 0; k < scalars.count; k++) {
            own->of_weights[scalars.at[k]] += lanes_total(sums[k]);
            sums[k] = ALL(0);
        }
        const vec *first = kept;
        for (const layer *each = (const layer *)layers.at; each < (const layer *)(layers.at + layers.count); each++) {
            add_layer_gradient(own->of_weights, each, first, (int)done);
            first += (each->inputs + each->outputs) * APART;
        }
        done = 0;
    }
    scatter(own->carry, later, NULL, size, own);
    set_mode(0, mode, 0);
    free(slots);
    return 0;
}
