static void relu(float *y, int count)
{
    for (int i = 0; i < count; i++) y[i] = y[i] < 0.0f ? 0.0f : y[i];
}
