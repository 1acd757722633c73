/* y = start + x W, with W stored one output after another, each as IEEE half-precision numbers times its scale. */
static void float16_layer($real *RESTRICT y, const $real *RESTRICT x, const uint16_t *RESTRICT w,
                          const $real *RESTRICT scales, const $real *RESTRICT start, int inputs, int outputs)
{
    static const $real units[64] = { /* the worth of the last digit, by the sign and the exponent */
        0.0$f, 5.960464477539063e-08$f, 1.1920928955078125e-07$f, 2.384185791015625e-07$f,
        4.76837158203125e-07$f, 9.5367431640625e-07$f, 1.9073486328125e-06$f, 3.814697265625e-06$f,
        7.62939453125e-06$f, 1.52587890625e-05$f, 3.0517578125e-05$f, 6.103515625e-05$f,
        0.0001220703125$f, 0.000244140625$f, 0.00048828125$f, 0.0009765625$f,
        0.001953125$f, 0.00390625$f, 0.0078125$f, 0.015625$f,
        0.03125$f, 0.0625$f, 0.125$f, 0.25$f,
        0.5$f, 1.0$f, 2.0$f, 4.0$f,
        8.0$f, 16.0$f, 32.0$f, 0.0$f,
        0.0$f, -5.960464477539063e-08$f, -1.1920928955078125e-07$f, -2.384185791015625e-07$f,
        -4.76837158203125e-07$f, -9.5367431640625e-07$f, -1.9073486328125e-06$f, -3.814697265625e-06$f,
        -7.62939453125e-06$f, -1.52587890625e-05$f, -3.0517578125e-05$f, -6.103515625e-05$f,
        -0.0001220703125$f, -0.000244140625$f, -0.00048828125$f, -0.0009765625$f,
        -0.001953125$f, -0.00390625$f, -0.0078125$f, -0.015625$f,
        -0.03125$f, -0.0625$f, -0.125$f, -0.25$f,
        -0.5$f, -1.0$f, -2.0$f, -4.0$f,
        -8.0$f, -16.0$f, -32.0$f, 0.0$f
    };
    for (int j = 0; j < outputs; j++) {
        $real total = 0.0$f;
        for (int i = 0; i < inputs; i++) {
            const uint32_t bits = w[(j * inputs) + i];
            const uint32_t digits = (bits & 1023u) | 1024u;
            total += x[i] * (($real)digits * units[bits >> 10u]);
        }
        y[j] = start[j] + (scales[j] * total);
    }
}
