static void this_stage(const double *state, const signals *given, double *control)
{
    (void)given;
    law(state, control);
}
