/* Whether the arguments are finite and in their ranges. */
static int status_of(const double *state, const signals *given)
{
    int status = HJBPOD_OK;
    double total = given->time; /* one sum shows whether any of them is not finite */
    for (size_t i = 0; i < HJBPOD_STATES; i++) total += state[i];
#if REMEMBERS
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) total += given->previous[j];
#endif
#if MEASURED_PARAMETERS
    for (size_t p = 0; p < HJBPOD_PARAMETERS; p++) {
        double value = state[HJBPOD_STATES - HJBPOD_PARAMETERS + p];
        if (value < lowest_parameters[p] || value > highest_parameters[p]) status = HJBPOD_PARAMETER_OUT_OF_RANGE;
    }
#endif
#if HAS_A_DEADLINE
    if (fabs(2.0 * given->time / ending_horizon - 1.0) > 1.0 + time_rounding) status = HJBPOD_TIME_OUT_OF_RANGE;
#endif
#if SET_POINTS
    for (size_t p = 0; given->set_point && p < SET_POINTS; p++) {
        total += given->set_point[p];
        if (given->set_point[p] < lowest_set_point[p] || given->set_point[p] > highest_set_point[p])
            status = HJBPOD_SET_POINT_OUT_OF_RANGE;
    }
#endif
#if DISTURBANCES
    for (size_t p = 0; given->disturbance && p < DISTURBANCES; p++) total += given->disturbance[p];
#endif
    return isfinite(total) ? status : HJBPOD_NOT_FINITE;
}

static int answer_for(const double *state, signals given, answer *found)
{
    if (!REMEMBERS || !given.previous) given.previous = first_control;
    int status = status_of(state, &given);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) found->control[j] = NAN;
    found->cost = NAN;
    found->is_covered = 1;
    if (status == HJBPOD_NOT_FINITE) return status;
    inner_stage(state, &given, found);
    return status == HJBPOD_OK && !found->is_covered ? HJBPOD_OUTSIDE_THE_REGION : status;
}

static int control_for(const double *state, signals given, double *control)
{
    answer found;
#ifdef HJBPOD_SKIP_THE_REGION
    given.wants = WANTS_CONTROL;
#else
    given.wants = WANTS_CONTROL | WANTS_REGION;
#endif
    int status = answer_for(state, given, &found);
    if (status != HJBPOD_NOT_FINITE) admit(found.control);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = found.control[j];
    return status;
}

int hjbpod_contains(const double *state, double time, const double *previous, const double *set_point)
{
    answer found;
    signals given = {previous, set_point, NULL, IS_TIMED ? time : 0.0, WANTS_REGION};
    return answer_for(state, given, &found) == HJBPOD_OK;
}

int hjbpod_value(const double *state, double time, const double *previous, const double *set_point, double *value)
{
    answer found;
    signals given = {previous, set_point, NULL, IS_TIMED ? time : 0.0, WANTS_VALUE | WANTS_REGION};
    int status = answer_for(state, given, &found);
    *value = found.cost;
    return status;
}

#if IS_TIMED
int hjbpod_control_at_with(
    const double *state, double time, const double *previous, const double *set_point, double *control)
{
    signals given = {previous, set_point, NULL, time, 0};
    return control_for(state, given, control);
}
#endif
#if NEEDS_ONLY_THE_TIME

int hjbpod_control_at(const double *state, double time, double *control)
{
    return hjbpod_control_at_with(state, time, NULL, NULL, control);
}
#endif
#if IS_STATIONARY
int hjbpod_control_with(const double *state, const double *previous, const double *set_point, double *control)
{
    signals given = {previous, set_point, NULL, 0.0, 0};
    return control_for(state, given, control);
}
#endif
#if NEEDS_ONLY_THE_STATE

int hjbpod_control(const double *state, double *control)
{
    return hjbpod_control_with(state, NULL, NULL, control);
}
#endif
