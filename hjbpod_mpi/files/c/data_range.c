static void this_stage(const double *state, const signals *given, answer *found)
{
    inner_stage(state, given, found);
    if (given->wants & WANTS_REGION) found->is_covered = found->is_covered && data_includes(state);
}
