static void law_control(const double *state, double *control)
{
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = clip(riccati(state, j), riccati_lower[j], riccati_upper[j]);
}

static double law_value(const double *state)
{
    double linear, height = riccati_height_at(state, &linear);
    return height + linear;
}

static int law_covers(const double *state)
{
    double linear;
    int is_exact = riccati_linear != 0.0;
    for (size_t j = 0; is_exact && j < HJBPOD_INPUTS; j++) {
        double wanted = riccati(state, j);
        is_exact = wanted >= riccati_lower[j] && wanted <= riccati_upper[j];
    }
    return is_exact || riccati_height_at(state, &linear) <= riccati_level;
}
