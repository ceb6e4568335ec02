/* The gains of the Riccati recursion, linear between the times that were kept. The state ends with the time. */
static void law(const double *state, double *control)
{
    double x[MODES + 1], time = state[LAW_STATES - 1];
    size_t early = 0, late = TIMES - 1;
    for (size_t a = 0; a < MODES; a++)
        x[a] = dot(recursion_projector + a * (LAW_STATES - 1), state, LAW_STATES - 1) - origin[a];
    x[MODES] = 1.0;
    while (late - early > 1) {
        size_t middle = (early + late) / 2;
        if (recursion_times[middle] <= time) early = middle; else late = middle;
    }
    double share = (time - recursion_times[early]) / (recursion_times[late] - recursion_times[early]);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        control[j] = (1.0 - share) * dot(recursion_gains + (early * HJBPOD_INPUTS + j) * (MODES + 1), x, MODES + 1)
            + share * dot(recursion_gains + (late * HJBPOD_INPUTS + j) * (MODES + 1), x, MODES + 1);
        control[j] = clip(control[j], recursion_lower[j], recursion_upper[j]);
    }
}
