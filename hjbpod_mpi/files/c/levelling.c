/* The equilibria of all parameters have the same value. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double z[STAGE_STATES] = {0.0};
    answer usual, moved;
    signals of_the_value = *given;
    inner_stage(state, given, found);
    if (!(given->wants & WANTS_VALUE)) return;
    of_the_value.wants = WANTS_VALUE;
    inner_stage(z, &of_the_value, &usual);
    for (size_t a = STAGE_STATES - CONSTANTS; a < STAGE_STATES; a++) z[a] = state[a];
    inner_stage(z, &of_the_value, &moved);
    if (isfinite(usual.cost)) found->cost -= moved.cost - usual.cost;
}
