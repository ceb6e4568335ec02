/* Whether a state is near the span of the modes, and near a landmark within it. */
static int RANGE_includes(const double *state)
{
    double x[RANGE_MODES], squares = 0.0;
    for (size_t a = 0; a < RANGE_MODES; a++)
        x[a] = dot(RANGE_projector + a * RANGE_STATES, state, RANGE_STATES) - RANGE_origin[a];
    for (size_t i = 0; i < RANGE_STATES; i++) {
        double residual = (state[i] - RANGE_centre[i] - dot(RANGE_modes + i * RANGE_MODES, x, RANGE_MODES)) / RANGE_units[i];
        squares += residual * residual;
    }
    if (sqrt(squares) > RANGE_residual_limit) return 0;
    for (size_t k = 0; k < RANGE_LANDMARKS; k++)
        if (squared_distance(x, RANGE_landmarks + k * RANGE_MODES, RANGE_MODES) <= RANGE_reach * RANGE_reach) return 1;
    return 0;
}
