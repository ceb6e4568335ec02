/* The coordinates of a distributed plant's POD; and last, the length of what its modes miss. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double x[INNER_STATES] = {0.0};
    for (size_t a = 0; a < COMPRESSION_MODES; a++) x[a] = dot(compression_modes + a * STAGE_STATES, state, STAGE_STATES);
    x[INNER_STATES - 1] = sqrt(fmax(dot(state, state, STAGE_STATES) - dot(x, x, COMPRESSION_MODES), 0.0));
    inner_stage(x, given, found);
}
