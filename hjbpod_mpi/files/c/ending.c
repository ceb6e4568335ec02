/* With a finite horizon, the time becomes the last entry of the state. Some states never reach a target set. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double timed[INNER_STATES];
    for (size_t i = 0; i < STAGE_STATES; i++) timed[i] = state[i];
#if IS_TIMED
    timed[STAGE_STATES] = clip(given->time, 0.0, ending_horizon);
#endif
    inner_stage(timed, given, found);
    if ((given->wants & WANTS_VALUE) && found->cost > near_never) found->cost = INFINITY;
}
