/* Running a program once, on the slots of a workspace. */
#include "kinds.h"

/* output j = sum over i of input i * weights[first + i * along + j * across], + weights[bias + j] */
typedef struct {
    uint32_t inputs, first, along, across, outputs, bias;
} layer;
#define NO_BIAS UINT32_MAX

INLINE void some_outputs(vec *slots, const real *weights, const layer *own, uint32_t first, const int count)
{
    const uint32_t *const results = (const uint32_t *)(own + 1), *const inputs = results + own->outputs;
    const size_t across = own->across, along = own->along;
    const real *weight = weights + own->first + first * across;
    vec sums[8];
    UNROLLED for (int j = 0; j < count; j++) sums[j] = own->bias == NO_BIAS ? ALL(0) : ALL(weights[own->bias + first + j]);
    for (uint32_t i = 0; i < own->inputs; i++, weight += along) {
        const vec x = slots[inputs[i]];
        UNROLLED for (int j = 0; j < count; j++) sums[j] += x * weight[j * across];
    }
    UNROLLED for (int j = 0; j < count; j++) slots[results[first + j]] = sums[j];
}

/* The last block of outputs overlaps the one before. */
static void dense(vec *slots, const real *weights, const layer *own)
{
    const uint32_t count = own->outputs;
    for (uint32_t j = 0; count >= 8 && j < count; j += 8) some_outputs(slots, weights, own, j + 8 > count ? count - 8 : j, 8);
    for (uint32_t j = 0; count < 8 && count > 2 && j < count; j += 3) some_outputs(slots, weights, own, j + 3 > count ? count - 3 : j, 3);
    for (uint32_t j = 0; count <= 2 && j < count; j++) some_outputs(slots, weights, own, j, 1);
}

#define X(k) slots[code[k]]
#define EACH(name, operands, value) \
    case OP_##name: \
        do { \
            X(0) = value; \
            code += 1 + operands; \
        } while (--count); \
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
