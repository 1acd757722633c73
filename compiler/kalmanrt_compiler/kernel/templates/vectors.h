/* A vector of tracks, and elementary functions on it to within a few roundings. A NaN stays a NaN. */
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#if IS_DOUBLE
typedef double real;
typedef int64_t integer;
#define BY_PRECISION(single, twice) twice
#else
typedef float real;
typedef int32_t integer;
#define BY_PRECISION(single, twice) single
#endif

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef integer bits __attribute__((vector_size(VECTOR_BYTES)));
typedef real loose_vec __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
enum { LANES = VECTOR_BYTES / sizeof(real), FRACTION_BITS = BY_PRECISION(23, 52), EXPONENT_BIAS = BY_PRECISION(127, 1023) };

#define INLINE static inline __attribute__((always_inline))
#define ALL(x) ((real)(x) - (vec){0})
#define UNROLLED _Pragma("GCC unroll 32")
#define PI 3.14159265358979323846
#define LN2_HIGH BY_PRECISION(0.693145751953125, 6.93147180369123816490e-01)
#define LN2_LOW BY_PRECISION(1.42860682030941723e-06, 1.90821492927058770002e-10)
#define ROUNDER ALL(BY_PRECISION(12582912.0, 6755399441055744.0)) /* a sum with it is whole, and ends in its own bits */
#define NOT_A_NUMBER ALL(__builtin_nan(""))
#define SIGN ((bits)ALL(-0.0))

INLINE vec choose(bits mask, vec yes, vec no) { return (vec)((mask & (bits)yes) | (~mask & (bits)no)); }
INLINE vec signed_as(vec size, vec other) { return (vec)((bits)size ^ ((bits)other & SIGN)); }
INLINE vec v_add(vec a, vec b) { return a + b; }
INLINE vec v_sub(vec a, vec b) { return a - b; }
INLINE vec v_mul(vec a, vec b) { return a * b; }
INLINE vec v_div(vec a, vec b) { return a / b; }
INLINE vec v_max(vec a, vec b) { return choose((a < b) | (b != b), b, a); }
INLINE vec v_gate(vec flag, vec x) { return choose(flag > ALL(0), x, ALL(0)); }
INLINE vec v_hide(vec flag, vec x) { return choose(flag != ALL(0), x, NOT_A_NUMBER); }
INLINE vec v_absent(vec x) { return choose(x != x, ALL(1), ALL(0)); }
INLINE vec v_present(vec x) { return choose(x != x, ALL(0), x); }
INLINE vec v_abs(vec x) { return (vec)((bits)x & ~SIGN); }
INLINE vec v_relu(vec x) { return choose(x < ALL(0), ALL(0), x); }
INLINE vec v_sign(vec x) { return choose(x > ALL(0), ALL(1), choose(x < ALL(0), ALL(-1), x)); }
INLINE vec within(vec x, real most) { return choose(x > ALL(most), ALL(most), choose(x < ALL(-most), ALL(-most), x)); }

INLINE vec v_sqrt(vec x)
{
    real values[LANES];
    *(loose_vec *)values = x;
    for (int lane = 0; lane < LANES; lane++) values[lane] = BY_PRECISION(__builtin_sqrtf, __builtin_sqrt)(values[lane]);
    return *(loose_vec *)values;
}

INLINE vec v_floor(vec x)
{
    const vec large = ALL(BY_PRECISION(8388608.0, 4503599627370496.0)), near = signed_as((v_abs(x) + large) - large, x);
    return choose(v_abs(x) < large, near - choose(near > x, ALL(1), ALL(0)), x);
}

INLINE double factorial(int n)
{
    double product = 1;
    UNROLLED for (int k = 2; k < 20; k++) product *= k <= n ? k : 1;
    return product;
}

/* e^x = scale (1 + result) */
INLINE vec exp_parts(vec x, vec *scale)
{
    const vec shifted = x * ALL(1.4426950408889634) + ROUNDER, whole = shifted - ROUNDER;
    const vec rest = x - whole * ALL(LN2_HIGH) - whole * ALL(LN2_LOW);
    vec sum = ALL(1 / factorial(BY_PRECISION(7, 13)));
    UNROLLED for (int k = BY_PRECISION(6, 12); k > 0; k--) sum = ALL(1 / factorial(k)) + sum * rest;
    *scale = (vec)(((bits)shifted - (bits)ROUNDER + EXPONENT_BIAS) << FRACTION_BITS);
    return sum * rest;
}

INLINE vec v_exp(vec x)
{
    const real most = BY_PRECISION(87.3, 708.0);
    vec scale;
    const vec part = exp_parts(within(x, most), &scale);
    return choose(x > ALL(most), ALL(__builtin_inf()), choose(x < ALL(-most), ALL(0), scale + scale * part));
}

INLINE vec v_tanh(vec x)
{
    vec scale;
    const vec part = exp_parts(within(x + x, 40), &scale), less_one = scale * part + (scale - ALL(1));
    return less_one / (less_one + ALL(2));
}

INLINE vec v_sigmoid(vec x)
{
    vec scale;
    const vec part = exp_parts(within(-x, 80), &scale);
    return ALL(1) / (ALL(1) + scale + scale * part);
}

/* x + x square / 3 + x square^2 / 5 + ... */
INLINE vec odd_series(vec x, vec square, int terms)
{
    vec sum = ALL(1.0 / (2 * terms - 1));
    UNROLLED for (int k = terms - 1; k > 0; k--) sum = ALL(1.0 / (2 * k - 1)) + sum * square;
    return x * sum;
}

INLINE vec v_log(vec x)
{
    const bits exponent = ((bits)x - (bits)ALL(0.70710678118654752)) >> FRACTION_BITS;
    const vec near_one = (vec)((bits)x - (exponent << FRACTION_BITS)), whole = (vec)(exponent + (bits)ROUNDER) - ROUNDER;
    const vec ratio = (near_one - ALL(1)) / (near_one + ALL(1));
    const vec found = whole * ALL(LN2_HIGH) + (whole * ALL(LN2_LOW) + odd_series(ratio + ratio, ratio * ratio, BY_PRECISION(5, 11)));
    return choose((x > ALL(0)) & (x < ALL(__builtin_inf())), found, choose(x == ALL(0), ALL(-__builtin_inf()), choose(x < ALL(0), NOT_A_NUMBER, x)));
}

INLINE vec v_asinh(vec x)
{
    const vec size = v_abs(x), small = within(size, 1e9);
    const vec more = choose(size > small, size + size, size + small * small / (ALL(1) + v_sqrt(ALL(1) + small * small)));
    const vec sum = ALL(1) + more;
    return signed_as(v_log(sum) + (more - (sum - ALL(1))) / sum, x);
}

/* sin(x + quarters pi / 2) */
INLINE vec sine(vec x, int quarters)
{
    const vec shifted = x * ALL(2 / PI) + ROUNDER, whole = shifted - ROUNDER;
    vec rest = x - whole * ALL(BY_PRECISION(1.5703125, 1.57079632673412561417e+00));
    rest -= whole * ALL(BY_PRECISION(4.837512969970703125e-4, 6.07710050630396597660e-11));
    rest = within(rest - whole * ALL(BY_PRECISION(7.54978995489188216e-8, 2.02226624879595063154e-21)), 1);
    const vec square = rest * rest;
    const bits quarter = (bits)shifted + quarters;
    vec odd = ALL(1), even = ALL(1);
    UNROLLED for (int k = BY_PRECISION(10, 18); k > 0; k -= 2) {
        odd = ALL(1) - odd * (square * ALL(1.0 / (k * (k + 1))));
        even = ALL(1) - even * (square * ALL(1.0 / (k * (k - 1))));
    }
    const vec found = choose((quarter & 1) != 0, even, odd * rest);
    return choose((quarter & 2) != 0, -found, found);
}

INLINE vec v_sin(vec x) { return sine(x, 0); }
INLINE vec v_cos(vec x) { return sine(x, 1); }
INLINE vec v_tan(vec x) { return sine(x, 0) / sine(x, 1); }

static vec v_atan2(vec y, vec x)
{
    const bits is_steep = v_abs(y) > v_abs(x);
    const vec above = v_abs(choose(is_steep, x, y)), below = v_abs(choose(is_steep, y, x));
    const bits is_wide = above > below * ALL(0.41421356237309505);
    const vec slope = choose(is_wide, above - below, above) / choose(is_wide, above + below, choose(below == ALL(0), ALL(1), below));
    vec angle = odd_series(slope, -slope * slope, BY_PRECISION(9, 21)) + choose(is_wide, ALL(PI / 4), ALL(0));
    angle = choose(is_steep, ALL(PI / 2) - angle, angle);
    return signed_as(choose(x < ALL(0), ALL(PI) - angle, angle), y);
}

INLINE vec v_atan(vec x) { return v_atan2(x, ALL(1)); }
INLINE vec v_asin(vec x) { return v_atan2(x, v_sqrt((ALL(1) - x) * (ALL(1) + x))); }
INLINE vec v_acos(vec x) { return v_atan2(v_sqrt((ALL(1) - x) * (ALL(1) + x)), x); }

static vec v_pow(vec base, vec power)
{
    const vec size = choose(power == ALL(0), ALL(1), v_exp(power * v_log(v_abs(base)))), half = power * ALL(0.5);
    const vec of_negative = choose(v_floor(power) != power, NOT_A_NUMBER, choose(v_floor(half) != half, -size, size));
    return choose(base < ALL(0), of_negative, size);
}
