static void law(const double *state, double *control)
{
    double x[MODES];
    project(state, x);
    interpolate(x, control);
}
