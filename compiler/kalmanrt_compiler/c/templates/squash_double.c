/* tanh(x), or the logistic function (1 + tanh(x / 2)) / 2. */
static void squash(double *RESTRICT y, const double *RESTRICT x, int count, int is_logistic)
{
    for (int i = 0; i < count; i++) y[i] = is_logistic ? 0.5 + 0.5 * tanh(0.5 * x[i]) : tanh(x[i]);
}
