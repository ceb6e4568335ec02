/* The table, blended into the Riccati law near the equilibrium. */
static void law_control(const double *state, double *control)
{
    double x[MODES], offsets[MODES], square = 0.0, share = 0.0;
    project(state, x);
    table_control(x, control);
    for (size_t a = 0; a < MODES; a++) offsets[a] = x[a] - guide_centre[a];
    for (size_t a = 0; a < MODES; a++) square += offsets[a] * dot(local_form + a * MODES, offsets, MODES);
    if (handover > 0.0) {
        double ramp = clip(2.0 * (1.0 - sqrt(fabs(square)) / handover), 0.0, 1.0);
        share = ramp * ramp * (3.0 - 2.0 * ramp);
    }
    if (falls_back && share < 1.0 && !table_covers(state, x)) share = 1.0;
    for (size_t j = 0; share > 0.0 && j < HJBPOD_INPUTS; j++)
        control[j] = (1.0 - share) * control[j] + share * clip(riccati(state, j), riccati_lower[j], riccati_upper[j]);
}

static double law_value(const double *state)
{
    double x[MODES], residuals[LAW_STATES], linear;
    project(state, x);
    if (falls_back && !table_covers(state, x)) {
        double height = riccati_height_at(state, &linear);
        return height + linear;
    }
    if (!prices_residual) return table_value(x);
    for (size_t i = 0; i < LAW_STATES; i++) residuals[i] = residual_of(state, x, i);
    return table_value(x) + riccati_height(residuals, &linear);
}
