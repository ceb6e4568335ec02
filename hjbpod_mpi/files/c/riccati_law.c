static void law(const double *state, double *control)
{
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = clip(riccati(state, j), riccati_lower[j], riccati_upper[j]);
}
