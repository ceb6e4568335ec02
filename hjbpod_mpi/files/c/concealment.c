/* Parameters that are not measured have fixed values. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double z[STAGE_STATES];
    for (size_t i = 0; i < STAGE_STATES; i++) z[i] = state[i];
    for (size_t p = 0; p < HIDDEN; p++) z[concealment_places[p]] = concealment_values[p];
    inner_stage(z, given, found);
}
