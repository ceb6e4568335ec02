/* `disturbance` is the observer's part of its estimate, or NULL for none. */
static void control_for(
    const double *state, const double *previous, const double *set_point, const double *disturbance, double time,
    double *control)
{
    double total = time, found[HJBPOD_INPUTS], parameters[PARAMETERS + 1] = {0.0};
    (void)set_point;
    (void)disturbance;
    (void)previous;
    for (size_t i = 0; i < HJBPOD_STATES; i++) total += state[i];
#if REMEMBERS
    if (!previous) previous = first_control;
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) total += previous[j];
#endif
#if SET_POINTS
    for (size_t p = 0; set_point && p < SET_POINTS; p++)
        parameters[p] = clip(set_point[p] - extension_set_point[p], steady_lower[p], steady_upper[p]);
#endif
#if DISTURBANCES
    for (size_t p = SET_POINTS; disturbance && p < PARAMETERS; p++)
        parameters[p] = disturbance[p - SET_POINTS] * steady_halves[p] / extension_parameter_unit;
#endif
    for (size_t p = 0; p <= PARAMETERS; p++) total += parameters[p];
    if (!isfinite(total)) {
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = NAN;
        return;
    }
#if HAS_PERIODS
    double wrapped[HJBPOD_STATES];
    for (size_t i = 0; i < HJBPOD_STATES; i++) {
        double period = reading_periods[i];
        wrapped[i] = state[i] - (period > 0.0 ? period * rint((state[i] - reading_centre[i]) / period) : 0.0);
    }
    state = wrapped;
#endif
#if IS_TIMED
    double timed[LAW_STATES];
    for (size_t i = 0; i < HJBPOD_STATES; i++) timed[i] = state[i];
    timed[HJBPOD_STATES] = clip(time, 0.0, ending_horizon);
    state = timed;
#endif
#if IS_EXTENDED
    extended_law(state, previous, parameters, found);
#endif
#if IS_PLAIN
    law(state, found);
#endif
    admit(found);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = found[j];
}
#if IS_TIMED

void hjbpod_control_at(const double *state, double time, double *control)
{
    control_for(state, NULL, NULL, NULL, time, control);
}
#endif
#if IS_STATIONARY

void hjbpod_control_with(const double *state, const double *previous, const double *set_point, double *control)
{
    control_for(state, previous, set_point, NULL, 0.0, control);
}
#endif
#if FORGETS

void hjbpod_control(const double *state, double *control)
{
    control_for(state, NULL, NULL, NULL, 0.0, control);
}
#endif
