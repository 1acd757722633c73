/* y = start + x W, with W stored one output after another, each as whole numbers times its scale. */
static void int8_layer($real *RESTRICT y, const $real *RESTRICT x, const int8_t *RESTRICT w,
                       const $real *RESTRICT scales, const $real *RESTRICT start, int inputs, int outputs)
{
    for (int j = 0; j < outputs; j++) {
        $real total = 0.0$f;
        for (int i = 0; i < inputs; i++) {
            total += x[i] * ($real)w[(j * inputs) + i];
        }
        y[j] = start[j] + (scales[j] * total);
    }
}
