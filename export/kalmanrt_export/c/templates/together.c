/* Steps TOGETHER tracks at once, so that each weight of a large layer is read once for all of them. */
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#define TOGETHER 8

typedef $real vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof($real)), may_alias));

/* What one track's step keeps from one part to the next. */
typedef struct {
$fields
} work;

enum { STRIDE = sizeof(work) / sizeof($real), LANES = sizeof(vector) / sizeof($real) };

/* y = start + x W for each track. The last columns overlap the ones before, if LANES does not divide them. */
static inline void layer(
    $real *y, const $real *x, const $real *w, const $real *start, int start_stride, int inputs, int outputs)
{
    for (int first = 0; first < outputs; first += LANES) {
        const int j = first + LANES > outputs ? outputs - LANES : first;
        vector sums[TOGETHER];
        for (int k = 0; k < TOGETHER; k++) sums[k] = *(const vector *)(start + k * start_stride + j);
        for (int i = 0; i < inputs; i++) {
            const vector weights = *(const vector *)(w + i * outputs + j);
#pragma GCC unroll 8
            for (int k = 0; k < TOGETHER; k++) sums[k] += x[k * STRIDE + i] * weights;
        }
        for (int k = 0; k < TOGETHER; k++) *(vector *)(y + k * STRIDE + j) = sums[k];
    }
}

$parts

static int last_part(const work *own, $real *next)
{
    if (is_bad(own->reading)) return ${NAME}_BAD_READING;
$last_part
    if (!all_finite(result, S)) return ${NAME}_RESULT_NOT_FINITE;
    copy(next, result, S);
    return ${NAME}_OK;
}

static void first_parts(work *all)
{
$calls
}
