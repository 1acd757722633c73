/* y = start + x W, with W stored one input after another. */
static void many_outputs($real *RESTRICT y, const $real *RESTRICT x, const $real *RESTRICT w,
                         const $real *RESTRICT start, int inputs, int outputs)
{
    const int grouped = inputs - (inputs % 4);
    for (int j = 0; j < outputs; j++) {
        y[j] = start[j];
    }
    for (int i = 0; i < grouped; i += 4) {
        const $real *const a = &w[i * outputs];
        const $real *const b = &a[outputs];
        const $real *const c = &b[outputs];
        const $real *const d = &c[outputs];
        const $real xa = x[i];
        const $real xb = x[i + 1];
        const $real xc = x[i + 2];
        const $real xd = x[i + 3];
        for (int j = 0; j < outputs; j++) {
            y[j] += ((xa * a[j]) + (xb * b[j])) + ((xc * c[j]) + (xd * d[j]));
        }
    }
    for (int i = grouped; i < inputs; i++) {
        for (int j = 0; j < outputs; j++) {
            y[j] += x[i] * w[(i * outputs) + j];
        }
    }
}
