/* Each layer has a row for each output: its weights, then its bias. `out` has room for the widest. */
static void network(const double *x, const double *row, const size_t *sizes, size_t depth, double *out)
{
    double in[WIDEST];
    for (size_t a = 0; a < MODES; a++) out[a] = x[a];
    for (size_t k = 0; k < depth; k++) {
        for (size_t i = 0; i < sizes[k]; i++) in[i] = k ? 2.0 * out[i] / (1.0 + exp(-2.0 * out[i])) : out[i];
        for (size_t i = 0; i < sizes[k + 1]; i++, row += sizes[k] + 1) out[i] = dot(row, in, sizes[k]) + row[sizes[k]];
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
