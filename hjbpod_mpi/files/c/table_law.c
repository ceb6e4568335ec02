static void law_control(const double *state, double *control)
{
    double x[MODES];
    project(state, x);
    table_control(x, control);
}

static double law_value(const double *state)
{
    double x[MODES];
    project(state, x);
    return table_value(x);
}
