/* Linear interpolation in the simplex of the cell that holds x, which is first moved onto the grid. */
static void interpolate(const double *x, double *control)
{
    double fractions[MODES], previous = 1.0;
    size_t moves[MODES], vertex = 0;
    const double *axis = grid_axes;
    for (size_t a = 0; a < MODES; axis += grid_shape[a++]) {
        size_t cell = 0, above = grid_shape[a] - 1, place = a;
        while (above - cell > 1) {
            size_t middle = (cell + above) / 2;
            if (axis[middle] <= x[a]) cell = middle; else above = middle;
        }
        double fraction = clip((x[a] - axis[cell]) / (axis[cell + 1] - axis[cell]), 0.0, 1.0);
        vertex += cell * grid_strides[a];
        for (; place > 0 && fractions[place - 1] < fraction; place--) {
            fractions[place] = fractions[place - 1];
            moves[place] = moves[place - 1];
        }
        fractions[place] = fraction;
        moves[place] = grid_strides[a];
    }
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = 0.0;
    for (size_t a = 0; a <= MODES; a++) {
        double fraction = a < MODES ? fractions[a] : 0.0;
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] += (previous - fraction) * policy[vertex * HJBPOD_INPUTS + j];
        if (a < MODES) vertex += moves[a];
        previous = fraction;
    }
#if KEEPS_TO_NODES
    /* Of a finite set: the nearest member that is best at one of those nodes. */
    const double *nearest = policy;
    double least = INFINITY;
    for (size_t a = MODES + 1; a-- > 0; vertex -= a ? moves[a - 1] : 0) {
        const double *member = policy + vertex * HJBPOD_INPUTS;
        double square = 0.0, weight = (a ? fractions[a - 1] : 1.0) - (a < MODES ? fractions[a] : 0.0);
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) square += (member[j] - control[j]) * (member[j] - control[j]);
        if (weight > 1e-9 && square <= least) least = square, nearest = member;
    }
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = nearest[j];
#endif
}
