static void this_stage(const double *state, const signals *given, answer *found)
{
    if (given->wants & WANTS_CONTROL) law_control(state, found->control);
    if (given->wants & WANTS_VALUE) found->cost = law_value(state);
    if (given->wants & WANTS_REGION) found->is_covered = law_covers(state);
}
