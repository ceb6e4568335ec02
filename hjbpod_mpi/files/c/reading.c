/* Periodic entries are brought within half a period of the target. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double wrapped[STAGE_STATES];
    for (size_t i = 0; i < STAGE_STATES; i++) {
        double period = reading_periods[i];
        wrapped[i] = state[i] - (period > 0.0 ? period * rint((state[i] - reading_centre[i]) / period) : 0.0);
    }
    inner_stage(wrapped, given, found);
}
