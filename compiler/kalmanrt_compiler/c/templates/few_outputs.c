/* y = start + x W, with W stored one output after another. Sixteen sums run side by side. */
static void few_outputs($real *RESTRICT y, const $real *RESTRICT x, const $real *RESTRICT weights,
                        const $real *RESTRICT start, int inputs, int outputs)
{
    const int grouped = inputs - (inputs % 16);
    for (int j = 0; j < outputs; j++) {
        const $real *const w = &weights[j * inputs];
        $real sums[16] = {0};
        $real total = start[j];
        for (int i = 0; i < grouped; i += 16) {
            for (int k = 0; k < 16; k++) {
                sums[k] += x[i + k] * w[i + k];
            }
        }
        for (int i = grouped; i < inputs; i++) {
            total += x[i] * w[i];
        }
        for (int k = 0; k < 4; k++) {
            total += (sums[k] + sums[k + 4]) + (sums[k + 8] + sums[k + 12]);
        }
        y[j] = total;
    }
}
