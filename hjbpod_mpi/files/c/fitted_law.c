/* The Riccati law plus a network. Each layer has a row for each output: its weights, then its bias. */
static void law(const double *state, double *control)
{
    double x[MODES], in[WIDEST], out[WIDEST] = {0.0};
    const double *row = layers;
    project(state, x);
    double length = sqrt(dot(x, x, MODES));
    for (size_t a = 0; a < MODES; a++) out[a] = x[a] *= length > radius ? radius / length : 1.0;
    for (size_t k = 0; k < LAYERS; k++) {
        for (size_t i = 0; i < widths[k]; i++) in[i] = k ? 2.0 * out[i] / (1.0 + exp(-2.0 * out[i])) : out[i];
        for (size_t i = 0; i < widths[k + 1]; i++, row += widths[k] + 1) out[i] = dot(row, in, widths[k]) + row[widths[k]];
    }
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        double linear = riccati(state, j);
#if CLIPS_LINEAR
        linear = clip(linear, linear_range[j], linear_range[HJBPOD_INPUTS + j]);
#endif
        linear -= dot(tangent + j * MODES, x, MODES);
#if FADES
        linear = faded_control[j] + (linear - faded_control[j]) / (1.0 + dot(x, x, MODES) / (fading_radius * fading_radius));
#endif
        control[j] = linear + out[j];
    }
}
