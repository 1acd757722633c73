/* y = start + x W, with W stored one input after another. */
static void many_outputs($real *RESTRICT y, const $real *RESTRICT x, const $real *RESTRICT w,
                         const $real *RESTRICT start, int inputs, int outputs)
{
    const int grouped = inputs - inputs % 4;
    for (int j = 0; j < outputs; j++) y[j] = start[j];
    for (int i = 0; i < grouped; i += 4) {
        const $real *const a = w + i * outputs, *const b = a + outputs, *const c = b + outputs, *const d = c + outputs;
        for (int j = 0; j < outputs; j++) y[j] += (x[i] * a[j] + x[i + 1] * b[j]) + (x[i + 2] * c[j] + x[i + 3] * d[j]);
    }
    for (int i = grouped; i < inputs; i++) {
        for (int j = 0; j < outputs; j++) y[j] += x[i] * w[i * outputs + j];
    }
}
