void hjbpod_control(const double *state, double *control)
{
    double total = 0.0;
    for (size_t i = 0; i < HJBPOD_STATES; i++) total += state[i];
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
    law(state, control);
    admit(control);
}
