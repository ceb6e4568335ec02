/* z (1 + tanh z) = 2 z / (2 + e), with e = expm1(-2 z) from a series and doublings. Unlike a call of libm, this
   arithmetic is done for a whole block at once. */
static void ramp(double *z)
{
    double e[BLOCK];
    for (size_t k = 0; k < BLOCK; k++) e[k] = z[k] < -20.0 ? -20.0 : z[k];
    for (size_t k = 0; k < BLOCK; k++) e[k] = e[k] > 20.0 ? 20.0 : e[k];
    for (size_t k = 0; k < BLOCK; k++) {
        double x = e[k] / -64.0, sum = x * (1.0 / 362880.0) + 1.0 / 40320.0;
        sum = (sum * x + 1.0 / 5040.0) * x + 1.0 / 720.0;
        sum = (sum * x + 1.0 / 120.0) * x + 1.0 / 24.0;
        sum = (sum * x + 1.0 / 6.0) * x + 0.5;
        e[k] = (sum * x + 1.0) * x;
    }
    for (size_t doubling = 0; doubling < 7; doubling++)
        for (size_t k = 0; k < BLOCK; k++) e[k] *= e[k] + 2.0;
    for (size_t k = 0; k < BLOCK; k++) z[k] = 2.0 * z[k] / (2.0 + e[k]);
}

/* A layer's outputs come in blocks. Each has a row of weights for each input, and then a row of biases. `out` has
   room for the widest layer. */
static void network(const double *x, const double *row, const size_t *sizes, size_t depth, double *out)
{
    double in[WIDEST];
    for (size_t a = 0; a < MODES; a++) out[a] = x[a];
    for (size_t layer = 0; layer < depth; layer++) {
        for (size_t i = 0; i < sizes[layer]; i++) in[i] = out[i];
        for (size_t first = 0; first < sizes[layer + 1]; first += BLOCK) {
            double sums[BLOCK] = {0.0};
            for (size_t i = 0; i < sizes[layer]; i++, row += BLOCK) {
                /* Written out, so that the sums stay in registers. */
                for (size_t k = 0; k < 4; k++) sums[k] += in[i] * row[k];
                for (size_t k = 4; k < 8; k++) sums[k] += in[i] * row[k];
                for (size_t k = 8; k < 12; k++) sums[k] += in[i] * row[k];
                for (size_t k = 12; k < BLOCK; k++) sums[k] += in[i] * row[k];
            }
            for (size_t k = 0; k < BLOCK; k++) out[first + k] = sums[k] + row[k];
            row += BLOCK;
            if (layer + 1 < depth) ramp(out + first);
        }
    }
}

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
    double x[MODES], out[WIDEST] = {0.0};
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
    double x[MODES], out[WIDEST] = {0.0}, linear, height = riccati_height_at(state, &linear);
    network_inputs(state, x);
    network(x, value_layers, value_widths, VALUE_DEPTH, out);
    double scaled = (height + value_scales[0]) * expm1(fmin(out[0], most_exponent));
    return height + linear + scaled + value_scales[1] * out[1] * out[1] * dot(x, x, MODES);
}

static int law_covers(const double *state)
{
    return fitted_includes(state);
}
