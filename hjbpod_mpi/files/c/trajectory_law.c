/* Follows the nearest of the optimal trajectories by its gains. The state ends with the time. */
static void law(const double *state, double *control)
{
    double x[MODES], deviation[MODES], mapped[MODES], least = INFINITY;
    size_t step = (size_t)clip(state[LAW_STATES - 1] / trajectory_step + step_rounding, 0.0, STEPS - 1);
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
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        size_t row = nearest * HJBPOD_INPUTS + j;
        double wanted = trajectory_controls[row] + dot(trajectory_gains + row * MODES, deviation, MODES);
        control[j] = clip(wanted, trajectory_lower[j], trajectory_upper[j]);
    }
}
