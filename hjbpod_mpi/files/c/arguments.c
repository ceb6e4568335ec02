/* The state ends with the measured parameters. The law gets all parameters, and the time, in units of its own. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double z[INNER_STATES];
    for (size_t i = 0; i < STAGE_STATES - HJBPOD_PARAMETERS; i++) z[i] = state[i];
#if ALL_PARAMETERS
    const double *next = state + STAGE_STATES - HJBPOD_PARAMETERS;
    for (size_t p = 0; p < ALL_PARAMETERS; p++) {
        double value = arguments_measured[p] ? clip(*next++, arguments_lower[p], arguments_upper[p]) : arguments_nominal[p];
        z[STAGE_STATES - HJBPOD_PARAMETERS + p] = (value - arguments_nominal[p]) / arguments_units[p];
    }
#endif
#if HAS_CLOCK
    double time = isfinite(arguments_clock[1]) ? within_the_period(given->time, arguments_clock[1]) : given->time;
    z[INNER_STATES - 1] = time / arguments_clock[0];
#endif
    inner_stage(z, given, found);
}
