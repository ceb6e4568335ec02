static void project(const double *state, double *x)
{
    for (size_t a = 0; a < MODES; a++) x[a] = dot(projector + a * LAW_STATES, state, LAW_STATES) - origin[a];
}
