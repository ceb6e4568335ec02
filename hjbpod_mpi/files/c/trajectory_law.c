/* The nearest of the optimal trajectories at the time with which the state ends, as a row over steps and runs. */
static size_t nearest_row(const double *state, size_t last_step, double *deviation)
{
    double x[MODES], mapped[MODES], least = INFINITY;
    size_t step = (size_t)clip(state[LAW_STATES - 1] / trajectory_step + step_rounding, 0.0, (double)last_step);
    size_t first = step * TRAJECTORIES, nearest = first;
    for (size_t a = 0; a < MODES; a++) {
        x[a] = dot(trajectory_projector + a * (LAW_STATES - 1), state, LAW_STATES - 1) - origin[a];
        deviation[a] = x[a] - trajectory_states[first * MODES + a];
    }
    for (size_t a = 0; a < MODES; a++) mapped[a] = dot(metric_rows + (step * MODES + a) * MODES, deviation, MODES);
    for (size_t k = first; k < first + TRAJECTORIES; k++) {
        const double *landmark = landmarks + k * MODES;
        double distance = dot(landmark, landmark, MODES) - 2.0 * dot(landmark, mapped, MODES);
        if (distance < least) {
            least = distance;
            nearest = k;
        }
    }
    for (size_t a = 0; a < MODES; a++) deviation[a] = x[a] - trajectory_states[nearest * MODES + a];
    return nearest;
}

/* Follows that trajectory by its gains. */
static void law_control(const double *state, double *control)
{
    double deviation[MODES];
    size_t nearest = nearest_row(state, STEPS - 1, deviation);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        size_t row = nearest * HJBPOD_INPUTS + j;
        double wanted = trajectory_controls[row] + dot(trajectory_gains + row * MODES, deviation, MODES);
        control[j] = clip(wanted, trajectory_lower[j], trajectory_upper[j]);
    }
}

static double law_value(const double *state)
{
    double deviation[MODES];
    size_t nearest = nearest_row(state, STEPS, deviation), step = nearest / TRAJECTORIES;
    double total = trajectory_values[nearest] + dot(trajectory_slopes + nearest * MODES, deviation, MODES);
    for (size_t a = 0; a < MODES; a++)
        total += deviation[a] * dot(trajectory_forms + (step * MODES + a) * MODES, deviation, MODES);
    return total;
}

static int law_covers(const double *state)
{
    double deviation[MODES], mapped[MODES];
    size_t step = nearest_row(state, STEPS, deviation) / TRAJECTORIES;
    for (size_t a = 0; a < MODES; a++) mapped[a] = dot(metric_rows + (step * MODES + a) * MODES, deviation, MODES);
    return sqrt(dot(mapped, mapped, MODES)) <= trajectory_reach[step];
}
