static void relu($real *y, int count)
{
    for (int i = 0; i < count; i++) {
        y[i] = (y[i] < 0.0$f) ? 0.0$f : y[i];
    }
}
