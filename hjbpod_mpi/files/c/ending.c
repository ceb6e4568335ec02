/* With a finite horizon, the time becomes the last entry of the state. Some states never reach a target set. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double timed[INNER_STATES];
    for (size_t i = 0; i < STAGE_STATES; i++) timed[i] = state[i];
#if HAS_A_DEADLINE
    timed[STAGE_STATES] = clip(given->time, 0.0, ending_horizon);
#endif
#if REPEATS
    timed[STAGE_STATES] = fmax(within_the_period(given->time + early_time, ending_horizon) - early_time, 0.0);
#endif
    inner_stage(timed, given, found);
    if ((given->wants & WANTS_VALUE) && found->cost > near_never) found->cost = INFINITY;
}
