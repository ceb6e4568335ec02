/* The time becomes the last entry of the state. */
static void this_stage(const double *state, const signals *given, double *control)
{
    double timed[INNER_STATES];
    for (size_t i = 0; i < STAGE_STATES; i++) timed[i] = state[i];
    timed[STAGE_STATES] = clip(given->time, 0.0, ending_horizon);
    inner_stage(timed, given, control);
}
