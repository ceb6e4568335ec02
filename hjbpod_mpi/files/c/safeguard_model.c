/* The excess of each constraint. It is infinite where it is not defined. */
static void guard_excess(const double *x, const double *control, double *excess)
{
#if GUARD_FACES
    for (size_t r = 0; r < GUARD_FACES; r++)
        excess[r] = dot(safeguard_faces + r * GUARD_MODES, x, GUARD_MODES) + safeguard_offsets[r];
#endif
#if GUARD_HAS_FUNCTION
    double z[GUARD_MODES + HJBPOD_INPUTS];
    for (size_t a = 0; a < GUARD_MODES + HJBPOD_INPUTS; a++) z[a] = a < GUARD_MODES ? x[a] : control[a - GUARD_MODES];
    constraint_function(z, excess + GUARD_FACES);
    for (size_t r = GUARD_FACES; r < GUARD_ROWS; r++) excess[r] /= safeguard_function_scales[r - GUARD_FACES];
#endif
    (void)control;
    for (size_t r = 0; r < GUARD_ROWS; r++)
        if (isnan(excess[r])) excess[r] = INFINITY;
}

static void guard_substep(double *x, const double *control)
{
    enum { SIZE = GUARD_STATES + HJBPOD_INPUTS + 1 };
    double z[SIZE];
    for (size_t a = 0; a < SIZE; a++) z[a] = a < GUARD_STATES ? x[a] : a + 1 < SIZE ? control[a - GUARD_STATES] : 1.0;
#if GUARD_IS_TRACED
    predicted_substep(z, x);
#endif
#if GUARD_HAS_MATRIX
    for (size_t a = 0; a < GUARD_STATES; a++) x[a] = dot(safeguard_model_motion + a * SIZE, z, SIZE);
#endif
#if GUARD_TERMS
    for (size_t t = 0; t < GUARD_TERMS; t++) {
        double argument = dot(safeguard_model_inner + t * SIZE, z, SIZE), term = 0.0;
        argument = clip(argument, -safeguard_model_reach[t], safeguard_model_reach[t]);
        for (size_t k = 0; k < GUARD_POWERS; k++) term = term * argument + safeguard_model_series[k * GUARD_TERMS + t];
        for (size_t a = 0; a < GUARD_STATES; a++) x[a] += safeguard_model_outer[t * GUARD_STATES + a] * term;
    }
#endif
}

/* Takes x over a step. `last` gets the excesses at its end, and `largest` is raised to those on the way. */
static void guard_step(double *x, const double *control, double *last, double *largest)
{
    double earlier[GUARD_ROWS], middle[GUARD_ROWS];
    guard_excess(x, control, last);
    for (size_t s = 0; s < GUARD_SUBSTEPS; s++) {
        for (size_t r = 0; r < GUARD_ROWS; r++) earlier[r] = s ? middle[r] : last[r], middle[r] = last[r];
        for (size_t repeat = 0; repeat < GUARD_REPEATS; repeat++) guard_substep(x, control);
        guard_excess(x, control, last);
        for (size_t r = 0; r < GUARD_ROWS; r++) {
            /* The vertex of the parabola through the last three, if that is a peak between them. */
            double rise = last[r] - earlier[r], bend = 2.0 * middle[r] - earlier[r] - last[r];
            if (s && fabs(rise) < 2.0 * bend) largest[r] = fmax(largest[r], middle[r] + rise * rise / (8.0 * bend));
            largest[r] = fmax(largest[r], last[r]);
        }
    }
}

#if GUARD_LOOKAHEAD
/* For each constraint, the least over the backups of its largest excess in the next steps; or, if it
   `holds`, that under the same control. */
static void under_the_backups(const double *x, const double *control, double steps_left, int holds, double *least)
{
    for (size_t r = 0; r < GUARD_ROWS; r++) least[r] = INFINITY;
    for (size_t k = 0; k < GUARD_BACKUPS; k++) {
        double y[GUARD_STATES], u[HJBPOD_INPUTS], before[GUARD_ROWS], last[GUARD_ROWS], largest[GUARD_ROWS];
        int has_turned[GUARD_ROWS] = {0}; /* a backup is followed only until it has turned the excess round */
        for (size_t a = 0; a < GUARD_STATES; a++) y[a] = x[a];
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) u[j] = control[j];
        for (size_t r = 0; r < GUARD_ROWS; r++) largest[r] = before[r] = -INFINITY;
        for (size_t ahead = 0; ahead < GUARD_LOOKAHEAD && (double)ahead < steps_left; ahead++) {
            double in_the_step[GUARD_ROWS];
            int is_steady = 1, matters = 0;
            for (size_t j = 0; !holds && j < HJBPOD_INPUTS; j++) {
                double earlier = u[j];
                u[j] = clip(safeguard_backups[k * HJBPOD_INPUTS + j], u[j] - guard_most_change[j], u[j] + guard_most_change[j]);
                is_steady = is_steady && u[j] == earlier;
            }
            for (size_t r = 0; r < GUARD_ROWS; r++) in_the_step[r] = -INFINITY;
            guard_step(y, u, last, in_the_step);
            for (size_t r = 0; r < GUARD_ROWS; r++) {
                if (!has_turned[r]) largest[r] = fmax(largest[r], in_the_step[r]);
                has_turned[r] = has_turned[r] || (is_steady && last[r] < before[r]);
                before[r] = last[r];
                matters = matters || (!has_turned[r] && largest[r] < least[r]);
            }
            if (!matters) break;
        }
        for (size_t r = 0; r < GUARD_ROWS; r++) least[r] = fmin(least[r], largest[r]);
    }
}
#endif

/* By how much a control misses the margin of each constraint. Gives the sum of what it misses. */
static double guard_shortfalls(const double *x, const double *control, double steps_left, int holds, double *shortfalls)
{
    double y[GUARD_STATES], first[GUARD_ROWS], last[GUARD_ROWS], total = 0.0;
    for (size_t a = 0; a < GUARD_STATES; a++) y[a] = x[a];
    for (size_t r = 0; r < GUARD_ROWS; r++) shortfalls[r] = -INFINITY;
    guard_excess(y, control, first);
    guard_step(y, control, last, shortfalls);
    for (size_t r = 0; r < GUARD_ROWS; r++)
        if (safeguard_on_control[r]) shortfalls[r] = safeguard_is_continuous ? fmax(first[r], shortfalls[r]) : first[r];
#if GUARD_LOOKAHEAD
    int is_near = 0;
    for (size_t r = 0; r < GUARD_ROWS; r++) {
        double extrapolated = last[r] + guard_haste * GUARD_LOOKAHEAD * fmax(last[r] - first[r], 0.0);
        is_near = is_near || (!safeguard_on_control[r] && extrapolated + safeguard_margins[r] > 0.0);
    }
    if (is_near) under_the_backups(y, control, steps_left, holds, last);
    for (size_t r = 0; is_near && r < GUARD_ROWS; r++)
        if (!safeguard_on_control[r] && last[r] < (double)INFINITY) shortfalls[r] = fmax(shortfalls[r], last[r]);
#endif
    (void)steps_left, (void)holds;
    for (size_t r = 0; r < GUARD_ROWS; r++) {
        shortfalls[r] += safeguard_margins[r];
        total += fmax(shortfalls[r], 0.0);
    }
    return total;
}
