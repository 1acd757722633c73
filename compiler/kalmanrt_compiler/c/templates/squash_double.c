/* With a scale of 1 it is tanh(x), and with 0.5 the logistic function (1 + tanh(x / 2)) / 2. */
static void squash(double *RESTRICT y, const double *RESTRICT x, int count, double scale)
{
    for (int i = 0; i < count; i++) {
        y[i] = (1.0 - scale) + (scale * tanh(scale * x[i]));
    }
}
