#define N HJBPOD_OBSERVER_STATES
#define WIDTH (N + HJBPOD_INPUTS + 1)

static void lift(hjbpod_observer *observer)
{
    for (size_t i = 0; i < HJBPOD_STATES; i++)
        observer->state[i] = dot(observer_modes + i * N, observer->x, N) + observer_centre[i];
}

void hjbpod_observer_reset(hjbpod_observer *observer)
{
    for (size_t a = 0; a < N; a++) observer->x[a] = observer_prior[a];
    for (size_t a = 0; a < N * N; a++) observer->covariance[a] = observer_prior_covariance[a];
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) observer->previous[j] = first_control[j];
    observer->steps = 0.0;
    lift(observer);
}

/* The Kalman update, one sensor after another. */
static void correct(hjbpod_observer *observer, const double *measurement)
{
    double spread[N], *x = observer->x, *covariance = observer->covariance;
    for (size_t s = 0; s < HJBPOD_SENSORS; s++) {
        const double *row = observer_sensing + s * N, period = observer_periods[s];
        double innovation = measurement[s] - observer_baseline[s] - dot(row, x, N);
        if (!isfinite(innovation)) continue;
        if (period > 0.0) innovation -= period * rint(innovation / period);
        for (size_t a = 0; a < N; a++) spread[a] = dot(covariance + a * N, row, N);
        double expected = fmax(dot(spread, row, N), 0.0) + observer_variances[s];
#if WIDENS
        if (innovation * innovation > observer_plausible * expected) { /* too far off to be noise */
            double pushed[N];
            for (size_t a = 0; a < N; a++) pushed[a] = dot(observer_upset_covariance + a * N, row, N);
            double share = fmin(widening * innovation * innovation / (dot(pushed, row, N) + 1e-300), 1.0);
            for (size_t a = 0; a < N * N; a++) covariance[a] += share * observer_upset_covariance[a];
            for (size_t a = 0; a < N; a++) spread[a] += share * pushed[a];
            expected += share * dot(pushed, row, N);
        }
#endif
        double root = sqrt(expected);
        for (size_t a = 0; a < N; a++) spread[a] /= root;
        for (size_t a = 0; a < N; a++) {
            x[a] += spread[a] * (innovation / root);
            for (size_t b = 0; b < N; b++) covariance[a * N + b] -= spread[a] * spread[b];
        }
    }
#if TURNS
    for (size_t a = 0; a < N; a++) spread[a] = x[a] - observer_rest[a];
    for (size_t t = 0; t < TURNS; t++) {
        double turns = rint(dot(observer_counters + t * N, spread, N));
        for (size_t a = 0; a < N; a++) x[a] -= turns * observer_shifts[t * N + a];
    }
#endif
    for (size_t a = 0; a < N; a++) x[a] = clip(x[a], -observer_bounds[a], observer_bounds[a]);
}

/* One substep of the estimate and of its covariance. */
static void advance(hjbpod_observer *observer, const double *control)
{
    double z[WIDTH], *jacobian = observer->work, *product = observer->work + N * N;
    for (size_t a = 0; a < WIDTH; a++) z[a] = a < N ? observer->x[a] : a + 1 < WIDTH ? control[a - N] : 1.0;
#if IS_TRACED
    double outputs[N + N * N];
    traced_step(z, outputs);
    for (size_t a = 0; a < N; a++) observer->x[a] = outputs[a];
    for (size_t a = 0; a < N * N; a++) jacobian[a] = outputs[N + a];
#endif
#if HAS_MATRIX
    for (size_t a = 0; a < N; a++) {
        observer->x[a] = dot(observer_motion + a * WIDTH, z, WIDTH);
        for (size_t b = 0; b < N; b++) jacobian[a * N + b] = observer_motion[a * WIDTH + b];
    }
#endif
#if TERMS
    for (size_t t = 0; t < TERMS; t++) {
        const double *inner = observer_inner + t * WIDTH, *outer = observer_outer + t * N;
        double argument = clip(dot(inner, z, WIDTH), -observer_reach[t], observer_reach[t]), value = 0.0, slope = 0.0;
        for (size_t k = 0; k < POWERS; k++) {
            slope = slope * argument + value;
            value = value * argument + observer_series[k * TERMS + t];
        }
        for (size_t a = 0; a < N; a++) {
            observer->x[a] += outer[a] * value;
            for (size_t b = 0; b < N; b++) jacobian[a * N + b] += outer[a] * slope * inner[b];
        }
    }
#endif
    for (size_t a = 0; a < N; a++)
        for (size_t b = 0; b < N; b++) product[a * N + b] = dot(jacobian + a * N, observer->covariance + b * N, N);
    for (size_t a = 0; a < N; a++)
        for (size_t b = 0; b <= a; b++) {
            observer->covariance[a * N + b] = dot(product + a * N, jacobian + b * N, N);
            observer->covariance[b * N + a] = observer->covariance[a * N + b];
        }
}

#if IS_TRACED
/* Noise may put the estimate where the model is not defined. It is then moved towards the equilibrium, and trusted
   less. */
static void move_into_the_domain(hjbpod_observer *observer, const double *control)
{
    for (size_t attempt = 0; attempt < RETREATS; attempt++) {
        double z[WIDTH], outputs[N + N * N], move[N], sum = 0.0;
        for (size_t a = 0; a < WIDTH; a++) z[a] = a < N ? observer->x[a] : a + 1 < WIDTH ? control[a - N] : 1.0;
        for (size_t repeat = 0; repeat < observer_repeats; repeat++) {
            traced_step(z, outputs);
            for (size_t a = 0; a < N; a++) z[a] = outputs[a];
        }
        for (size_t a = 0; a < N; a++) sum += z[a];
        if (!isnan(sum)) return;
        for (size_t a = 0; a < N; a++) move[a] = observer_retreats[attempt] * (observer_rest[a] - observer->x[a]);
        for (size_t a = 0; a < N; a++) {
            observer->x[a] += move[a];
            for (size_t b = 0; b < N; b++) observer->covariance[a * N + b] += move[a] * move[b];
        }
    }
}
#endif

int hjbpod_observer_step_with(
    hjbpod_observer *observer, const double *measurement, const double *set_point, const double *applied,
    double *control)
{
    /* A call with an argument that is not finite fails, and leaves the observer as it was. */
    double arguments = 0.0;
    for (size_t j = 0; applied && j < HJBPOD_INPUTS; j++) arguments += applied[j];
#if SET_POINTS
    for (size_t p = 0; set_point && p < SET_POINTS; p++) arguments += set_point[p];
#endif
    if (!isfinite(arguments)) {
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = NAN;
        return HJBPOD_NOT_FINITE;
    }

    for (size_t j = 0; applied && j < HJBPOD_INPUTS; j++) observer->previous[j] = applied[j];
    if (observer->steps > 0.0) {
#if IS_TRACED
        move_into_the_domain(observer, observer->previous);
#endif
        for (size_t repeat = 0; repeat < observer_repeats; repeat++) advance(observer, observer->previous);
        for (size_t a = 0; a < N * N; a++) observer->covariance[a] += observer_drift[a];
#if WIDENS
        for (size_t a = 0; a < N; a++) {
            double share = sqrt(observer_most_variances[a] / fmax(observer->covariance[a * N + a], observer_most_variances[a]));
            for (size_t b = 0; share < 1.0 && b < N; b++) {
                observer->covariance[a * N + b] *= share;
                observer->covariance[b * N + a] *= share;
            }
        }
#endif
    }
    correct(observer, measurement);
    lift(observer);
    signals given = {observer->previous, set_point, observer->x + COORDINATES, observer->steps * HJBPOD_STEP, 0};
    int status = control_for(observer->state, given, control);
    observer->steps += 1.0;
#if IS_CAUTIOUS
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        const double *row = observer_linear_law + j * (N + 1);
        double low = observer_limits[j], high = observer_limits[HJBPOD_INPUTS + j];
        double linear = clip(dot(row, observer->x, N) + row[N], low, high);
        control[j] = clip(control[j] + observer_caution * (linear - control[j]), low, high);
    }
#endif
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) observer->previous[j] = control[j];
    return status;
}

int hjbpod_observer_step(hjbpod_observer *observer, const double *measurement, double *control)
{
    return hjbpod_observer_step_with(observer, measurement, NULL, NULL, control);
}
