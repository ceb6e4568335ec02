#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without -Ofast, -ffast-math and -ffinite-math-only. They remove its tests for NaN."
#endif

static inline double dot(const double *a, const double *b, size_t count)
{
    /* Separate sums need not wait for each other. */
    double total = 0.0, s[4] = {0.0, 0.0, 0.0, 0.0};
    size_t whole = count - count % 4;
    for (size_t i = 0; i < whole; i += 4)
        for (size_t k = 0; k < 4; k++) s[k] += a[i + k] * b[i + k];
    for (size_t i = whole; i < count; i++) total += a[i] * b[i];
    return total + ((s[0] + s[1]) + (s[2] + s[3]));
}

static double clip(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

enum { WANTS_CONTROL = 1, WANTS_VALUE = 2, WANTS_REGION = 4 };

/* What a call brings besides the state. `disturbance` is an observer's estimate. Each pointer may be NULL. */
typedef struct {
    const double *previous, *set_point, *disturbance;
    double time;
    int wants;
} signals;

/* Each stage fills in what the signals want. */
typedef struct {
    double control[HJBPOD_INPUTS], cost;
    int is_covered;
} answer;
