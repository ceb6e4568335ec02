/* Whether the state is on the grid, and near the span of its modes. */
static int covers(const double *state, const double *x)
{
    double squares = 0.0;
    for (size_t a = 0; a < MODES; a++)
        if (x[a] < box_lower[a] || x[a] > box_upper[a]) return 0;
    for (size_t i = 0; i < LAW_STATES; i++) {
        double residual = (state[i] - centre[i] - dot(modes + i * MODES, x, MODES)) * inverse_units[i];
        squares += residual * residual;
    }
    return squares <= residual_limit * residual_limit;
}

/* The table, blended into the Riccati law near the resting point. */
static void law(const double *state, double *control)
{
    double x[MODES], offsets[MODES], square = 0.0, share = 0.0;
    project(state, x);
    interpolate(x, control);
    for (size_t a = 0; a < MODES; a++) offsets[a] = x[a] - guide_centre[a];
    for (size_t a = 0; a < MODES; a++) square += offsets[a] * dot(local_form + a * MODES, offsets, MODES);
    if (handover > 0.0) {
        double ramp = clip(2.0 * (1.0 - sqrt(fabs(square)) / handover), 0.0, 1.0);
        share = ramp * ramp * (3.0 - 2.0 * ramp);
    }
    if (falls_back && share < 1.0 && !covers(state, x)) share = 1.0;
    for (size_t j = 0; share > 0.0 && j < HJBPOD_INPUTS; j++)
        control[j] = (1.0 - share) * control[j] + share * clip(riccati(state, j), riccati_lower[j], riccati_upper[j]);
}
