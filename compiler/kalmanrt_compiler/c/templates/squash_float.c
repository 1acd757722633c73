/* With a scale of 1 it is tanh(x), and with 0.5 the logistic function (1 + tanh(x / 2)) / 2: to within rounding, and
 * with no call to libm. Lambert's continued fraction gives the tanh of half the argument as p / q, and the rule for a
 * double angle then shrinks its error where that is largest. Beyond 9, tanh rounds to 1. */
static void squash(float *RESTRICT y, const float *RESTRICT x, int count, float scale)
{
    const float limit = 9.0f / scale;
    for (int i = 0; i < count; i++) {
        y[i] = (x[i] > limit) ? limit : x[i];
    }
    for (int i = 0; i < count; i++) {
        y[i] = (y[i] < -limit) ? -limit : y[i];
    }
    for (int i = 0; i < count; i++) {
        const float u = 0.5f * scale * y[i];
        const float s = u * u;
        const float p = u * (135135.0f + (s * (17325.0f + (s * (378.0f + s)))));
        const float q = 135135.0f + (s * (62370.0f + (s * (3150.0f + (s * 28.0f)))));
        y[i] = (1.0f - scale) + ((2.0f * scale * p * q) / ((p * p) + (q * q)));
    }
}
