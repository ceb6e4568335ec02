static void project(const double *state, double *x)
{
    for (size_t a = 0; a < MODES; a++) x[a] = dot(projector + a * HJBPOD_STATES, state, HJBPOD_STATES) - origin[a];
}
