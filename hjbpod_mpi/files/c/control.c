static void control_for(const double *state, signals given, double *control)
{
    /* One sum shows whether any argument is not finite. */
    double total = given.time, found[HJBPOD_INPUTS];
    for (size_t i = 0; i < HJBPOD_STATES; i++) total += state[i];
#if REMEMBERS
    if (!given.previous) given.previous = first_control;
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) total += given.previous[j];
#endif
#if SET_POINTS
    for (size_t p = 0; given.set_point && p < SET_POINTS; p++) total += clip(given.set_point[p], -1.0, 1.0);
#endif
#if DISTURBANCES
    for (size_t p = 0; given.disturbance && p < DISTURBANCES; p++) total += given.disturbance[p];
#endif
    if (!isfinite(total)) {
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = NAN;
        return;
    }
    inner_stage(state, &given, found);
    admit(found);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = found[j];
}

#if IS_TIMED
void hjbpod_control_at_with(
    const double *state, double time, const double *previous, const double *set_point, double *control)
{
    signals given = {previous, set_point, NULL, time};
    control_for(state, given, control);
}
#endif
#if NEEDS_ONLY_THE_TIME

void hjbpod_control_at(const double *state, double time, double *control)
{
    hjbpod_control_at_with(state, time, NULL, NULL, control);
}
#endif
#if IS_STATIONARY
void hjbpod_control_with(const double *state, const double *previous, const double *set_point, double *control)
{
    signals given = {previous, set_point, NULL, 0.0};
    control_for(state, given, control);
}
#endif
#if NEEDS_ONLY_THE_STATE

void hjbpod_control(const double *state, double *control)
{
    hjbpod_control_with(state, NULL, NULL, control);
}
#endif
