/* The coordinates and 1. The state ends with the time. */
static void affine_point(const double *state, double *x)
{
    for (size_t a = 0; a < MODES; a++)
        x[a] = dot(recursion_projector + a * (LAW_STATES - 1), state, LAW_STATES - 1) - origin[a];
    x[MODES] = 1.0;
}

/* A matrix of so many rows times x. It is linear between the times that were kept. */
static void product_at(double time, const double *matrices, size_t rows, const double *x, double *out)
{
    size_t early = 0, late = TIMES - 1;
    while (late - early > 1) {
        size_t middle = (early + late) / 2;
        if (recursion_times[middle] <= time) early = middle; else late = middle;
    }
    double share = (time - recursion_times[early]) / (recursion_times[late] - recursion_times[early]);
    for (size_t j = 0; j < rows; j++)
        out[j] = (1.0 - share) * dot(matrices + (early * rows + j) * (MODES + 1), x, MODES + 1)
            + share * dot(matrices + (late * rows + j) * (MODES + 1), x, MODES + 1);
}

static void law_control(const double *state, double *control)
{
    double x[MODES + 1];
    affine_point(state, x);
    product_at(state[LAW_STATES - 1], recursion_gains, HJBPOD_INPUTS, x, control);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = clip(control[j], recursion_lower[j], recursion_upper[j]);
}

static double law_value(const double *state)
{
    double x[MODES + 1], weighed[MODES + 1];
    affine_point(state, x);
    product_at(state[LAW_STATES - 1], recursion_forms, MODES + 1, x, weighed);
    return dot(x, weighed, MODES + 1);
}

static int law_covers(const double *state)
{
    double x[MODES + 1], wanted[HJBPOD_INPUTS];
    int is_exact = recursion_linear != 0.0;
    affine_point(state, x);
    product_at(state[LAW_STATES - 1], recursion_gains, HJBPOD_INPUTS, x, wanted);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++)
        is_exact = is_exact && wanted[j] >= recursion_lower[j] && wanted[j] <= recursion_upper[j];
    return is_exact || sqrt(dot(x, x, MODES)) <= recursion_radius;
}
