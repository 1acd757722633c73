/* Running a program once, on the slots of a workspace. */
#include "kinds.h"

/* output j = sum over i of input i * weights[first + i * along + j * across], + weights[bias + j] */
typedef struct {
    uint32_t inputs, first, along, across, outputs, bias;
} layer;
#define NO_BIAS UINT32_MAX
#define SLOT(eighths) (*(vec *)((char *)slots + (size_t)(eighths) * (VECTOR_BYTES / 8)))

enum { WIDE = 8 }; /* sums that run side by side */

INLINE void some_outputs(vec *slots, const real *weights, const layer *own, uint32_t first, const int count)
{
    const uint32_t *const results = (const uint32_t *)(own + 1), *const inputs = results + own->outputs;
    const size_t across = own->across, along = own->along;
    const real *weight = weights + own->first + first * across;
    vec sums[WIDE];
    UNROLLED for (int j = 0; j < count; j++) sums[j] = own->bias == NO_BIAS ? ALL(0) : ALL(weights[own->bias + first + j]);
    for (uint32_t i = 0; i < own->inputs; i++, weight += along) {
        const vec x = SLOT(inputs[i]);
        UNROLLED for (int j = 0; j < count; j++) sums[j] += x * weight[j * across];
    }
    UNROLLED for (int j = 0; j < count; j++) SLOT(results[first + j]) = sums[j];
}

/* The last block of outputs overlaps the one before. */
INLINE void in_blocks(vec *slots, const real *weights, const layer *own, const uint32_t size)
{
    for (uint32_t j = 0; j < own->outputs; j += size) {
        some_outputs(slots, weights, own, j + size > own->outputs ? own->outputs - size : j, size);
    }
}

__attribute__((noinline)) static void dense(vec *slots, const real *weights, const layer *own)
{
    if (own->outputs >= WIDE) in_blocks(slots, weights, own, WIDE);
    else if (own->outputs >= 3) in_blocks(slots, weights, own, 3);
    else in_blocks(slots, weights, own, 1);
}

#define X(k) SLOT(code[k])
#define EACH(name, operands, value) \
    case OP_##name: \
        for (const uint32_t *const end = code + count * (1 + operands); code != end; code += 1 + operands) X(0) = value; \
        break;

static void run(const program *own, vec *slots, const real *weights)
{
    for (const uint32_t *code = own->code.at; *code != OP_end;) {
        const uint32_t kind = code[0];
        uint32_t count = code[1];
        code += 2;
        switch (kind) {
#include "cases.h"
        case OP_dense:
            for (; count; count--) {
                const layer *const shape = (const layer *)code;
                dense(slots, weights, shape);
                code += 6 + shape->inputs + shape->outputs;
            }
        }
    }
}
