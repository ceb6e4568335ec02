/* The simplex of the cell that holds x, which is first moved onto the grid; and the weights of its vertices. */
static void locate(const double *x, size_t *vertices, double *weights)
{
    double fractions[MODES];
    size_t moves[MODES];
    const double *axis = grid_axes;
    vertices[0] = 0;
    for (size_t a = 0; a < MODES; axis += grid_shape[a++]) {
        size_t cell = 0, above = grid_shape[a] - 1, place = a;
        while (above - cell > 1) {
            size_t middle = (cell + above) / 2;
            if (axis[middle] <= x[a]) cell = middle; else above = middle;
        }
        double fraction = clip((x[a] - axis[cell]) / (axis[cell + 1] - axis[cell]), 0.0, 1.0);
        vertices[0] += cell * grid_strides[a];
        for (; place > 0 && fractions[place - 1] < fraction; place--) {
            fractions[place] = fractions[place - 1];
            moves[place] = moves[place - 1];
        }
        fractions[place] = fraction;
        moves[place] = grid_strides[a];
    }
    weights[0] = 1.0;
    for (size_t a = 0; a < MODES; a++) {
        vertices[a + 1] = vertices[a] + moves[a];
        weights[a] -= fractions[a];
        weights[a + 1] = fractions[a];
    }
}

static void table_control(const double *x, double *control)
{
    double weights[MODES + 1];
    size_t vertices[MODES + 1];
    locate(x, vertices, weights);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        control[j] = 0.0;
        for (size_t a = 0; a <= MODES; a++) control[j] += weights[a] * policy[vertices[a] * HJBPOD_INPUTS + j];
    }
#if KEEPS_TO_NODES
    /* Of a finite set: the nearest member that is best at one of those nodes. */
    const double *nearest = policy;
    double least = INFINITY;
    for (size_t a = 0; a <= MODES; a++) {
        const double *member = policy + vertices[a] * HJBPOD_INPUTS;
        double square = squared_distance(member, control, HJBPOD_INPUTS);
        if (weights[a] > 1e-9 && square < least) least = square, nearest = member;
    }
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = nearest[j];
#endif
}

/* The table holds what the value differs by from a quadratic guide. */
static double table_value(const double *x)
{
    double weights[MODES + 1], offsets[MODES], total = 0.0;
    size_t vertices[MODES + 1];
    locate(x, vertices, weights);
    for (size_t a = 0; a <= MODES; a++) total += weights[a] * node_values[vertices[a]];
    for (size_t a = 0; a < MODES; a++) offsets[a] = x[a] - guide_centre[a];
    for (size_t a = 0; a < MODES; a++) total += offsets[a] * (dot(guide + a * MODES, offsets, MODES) + guide_slope[a]);
    return total;
}

static double residual_of(const double *state, const double *x, size_t entry)
{
    return state[entry] - centre[entry] - dot(modes + entry * MODES, x, MODES);
}

/* Whether the state is on the grid, and near the span of its modes. */
static int table_covers(const double *state, const double *x)
{
    double squares = 0.0;
    for (size_t a = 0; a < MODES; a++)
        if (x[a] < box_lower[a] || x[a] > box_upper[a]) return 0;
    for (size_t i = 0; i < LAW_STATES; i++) {
        double residual = residual_of(state, x, i) * inverse_units[i];
        squares += residual * residual;
    }
    return squares <= residual_limit * residual_limit;
}

static int law_covers(const double *state)
{
    double x[MODES];
    project(state, x);
    return table_covers(state, x);
}
