/* z (1 + tanh z) = 2 z p / (p + q), where p / q = exp(2 z) is the 16th power of a Pade approximant. Unlike a call of
   libm, this arithmetic is done for a whole block at once. */
static void ramp(const double *z, double *out)
{
    double y[BLOCK];
    for (size_t k = 0; k < BLOCK; k++) y[k] = z[k] < -20.0 ? -20.0 : z[k];
    for (size_t k = 0; k < BLOCK; k++) y[k] = y[k] > 20.0 ? 20.0 : y[k];
    for (size_t k = 0; k < BLOCK; k++) {
        double x = y[k] * 0.125, square = x * x;
        double even = (square * (1.0 / 1008.0) + 1.0 / 9.0) * square + 1.0;
        double odd = ((square * (1.0 / 30240.0) + 1.0 / 72.0) * square + 0.5) * x;
        double p = even + odd, q = even - odd;
        p *= p, q *= q;
        p *= p, q *= q;
        p *= p, q *= q;
        p *= p, q *= q;
        y[k] = 2.0 * z[k] * (p / (p + q));
    }
    for (size_t k = 0; k < BLOCK; k++) out[k] = y[k];
}

/* A hidden layer's outputs come in blocks. Each has a row of biases, and then a row of weights for each input, of
   which there is an even number. The last layer has the weights and then the bias of each output. */
static void layers(const double *x, const double *row, const size_t *sizes, size_t depth, double *out)
{
    double buffers[2][WIDEST], *in = buffers[0], *next = buffers[1];
    for (size_t a = 0; a < MODES + MODES % 2; a++) in[a] = a < MODES ? x[a] : 0.0;
    for (size_t layer = 0; layer + 1 < depth; layer++) {
        for (size_t first = 0; first < sizes[layer + 1]; first += BLOCK) {
            /* Two inputs at a time halve the additions that wait for each other. */
            double sums[BLOCK];
            for (size_t k = 0; k < BLOCK; k++) sums[k] = row[k] + in[0] * row[BLOCK + k] + in[1] * row[2 * BLOCK + k];
            row += 3 * BLOCK;
            for (size_t i = 2; i < sizes[layer]; i += 2, row += 2 * BLOCK) {
#if defined(__GNUC__) && __GNUC__ >= 8
#pragma GCC unroll 8 /* or else it keeps the sums in memory at -O2 */
#endif
                for (size_t k = 0; k < BLOCK; k++) sums[k] += in[i] * row[k] + in[i + 1] * row[BLOCK + k];
            }
            ramp(sums, next + first);
        }
        in = next;
        next = buffers[layer % 2];
    }
    size_t width = sizes[depth - 1];
    for (size_t j = 0; j < sizes[depth]; j++, row += width + 1) out[j] = dot(row, in, width) + row[width];
}

/* Unless it is told otherwise, a compiler for x86-64 uses only half of today's vector registers. */
#if defined(__GNUC__) && defined(__x86_64__) && defined(__linux__) && !defined(__AVX2__)
__attribute__((target("avx2,fma"), flatten)) static void wide_layers(
    const double *x, const double *row, const size_t *sizes, size_t depth, double *out)
{
    layers(x, row, sizes, depth, out);
}

static void network(const double *x, const double *row, const size_t *sizes, size_t depth, double *out)
{
    int has_wide_vectors = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    (has_wide_vectors ? wide_layers : layers)(x, row, sizes, depth, out);
}
#else
#define network layers
#endif

/* Beyond the data the inputs stop growing, so that the Riccati law takes over. */
static void network_inputs(const double *state, double *x)
{
    project(state, x);
    double length = sqrt(dot(x, x, MODES));
    for (size_t a = 0; length > radius && a < MODES; a++) x[a] *= radius / length;
}

/* The Riccati law plus a network. Where the optimal control jumps, a gate picks the network of one side. */
static void law_control(const double *state, double *control)
{
    double x[MODES], out[MOST_OUTPUTS] = {0.0};
    network_inputs(state, x);
    size_t side = 0;
#if SIDES
    network(x, gate_layers, gate_widths, GATE_DEPTH, out);
    for (size_t k = 1; k < SIDES; k++)
        if (out[k] < out[side]) side = k;
#endif
    network(x, policy_layers + side * POLICY_SIZE, policy_widths, POLICY_DEPTH, out);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        double linear = riccati(state, j);
#if CLIPS_LINEAR
        linear = clip(linear, linear_range[j], linear_range[HJBPOD_INPUTS + j]);
#endif
        linear -= dot(tangent + (side * HJBPOD_INPUTS + j) * MODES, x, MODES);
#if FADES
        linear = faded_control[j] + (linear - faded_control[j]) / (1.0 + dot(x, x, MODES) / (fading_radius * fading_radius));
#endif
        control[j] = linear + out[j];
    }
}

static double law_value(const double *state)
{
    double x[MODES], out[MOST_OUTPUTS] = {0.0}, linear, height = riccati_height_at(state, &linear);
    network_inputs(state, x);
    network(x, value_layers, value_widths, VALUE_DEPTH, out);
    double scaled = (height + value_scales[0]) * expm1(fmin(out[0], most_exponent));
    return height + linear + scaled + value_scales[1] * out[1] * out[1] * dot(x, x, MODES);
}

static int law_covers(const double *state)
{
    return fitted_includes(state);
}
