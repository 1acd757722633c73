/* sin(x + quarters * pi / 2), to within rounding. libm's would bring 4 kB of code for arguments that no filter has.
 * The multiple of pi / 2 is taken off in three parts, whose products are exact, and Taylor's series do the rest. */
static float wave(float x, int quarters)
{
    float near = x;
    for (int k = 0; (k < 6) && (fabsf(near) > 6000.0f); k++) { /* each pass is as exact as its argument */
        near -= 6.2831855f * floorf(near * 0.15915494f);
    }
    const float turns = floorf((near * 0.63661975f) + 0.5f);
    const float r = ((near - (turns * 1.5703125f)) - (turns * 4.837512969970703e-4f)) - (turns * 7.54979e-8f);
    const float s = r * r;
    const int quarter = (isnan(turns) != 0) ? 0 : (((int)turns + quarters + 4096) % 4);
    const float sine = r + (r * s * (-1.6666667e-1f + (s * (8.333333e-3f + (s * (-1.984127e-4f + (s * 2.7557319e-6f)))))));
    const float cosine = 1.0f + (s * (-0.5f + (s * (4.1666668e-2f + (s * (-1.3888889e-3f + (s * 2.4801587e-5f)))))));
    const float size = ((quarter % 2) == 0) ? sine : cosine;
    return (quarter < 2) ? size : -size;
}
