#if GUARD_CHOOSES
/* From a list: the nearest safe member, or else the one that falls short the least. */
static void guard_correct(const double *x, const signals *given, double steps_left, double *control, double *shortfalls)
{
    const double *best = choices;
    double tried[GUARD_ROWS], least = INFINITY, nearest = INFINITY;
    for (const double *choice = choices; choice < choices + GUARD_CHOOSES; choice += HJBPOD_INPUTS) {
        double total = guard_shortfalls(x, choice, steps_left, 0, tried), square = 0.0;
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) square += pow((choice[j] - control[j]) / safeguard_units[j], 2.0);
        if (total > least || (total == least && square >= nearest)) continue;
        best = choice, least = total, nearest = square;
        for (size_t r = 0; r < GUARD_ROWS; r++) shortfalls[r] = tried[r];
    }
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = best[j];
    (void)given;
}
#endif

#if GUARD_PROJECTS
/* Of the shortfalls `now` in each input, per unit. A difference leads away from the upper bound. */
static void guard_slopes(
    const double *x, const double *control, double steps_left, int holds, const double *now, double *slopes)
{
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        double u[HJBPOD_INPUTS], then[GUARD_ROWS];
        double increment = control[j] + guard_increment * safeguard_units[j] > safeguard_upper[j] ? -guard_increment : guard_increment;
        for (size_t k = 0; k < HJBPOD_INPUTS; k++) u[k] = control[k] + (k == j ? increment * safeguard_units[j] : 0.0);
        guard_shortfalls(x, u, steps_left, holds, then);
        for (size_t r = 0; r < GUARD_ROWS; r++) {
            double slope = (then[r] - now[r]) / increment;
            slopes[r * HJBPOD_INPUTS + j] = isfinite(slope) ? slope : 0.0;
        }
    }
}

/* Again and again onto the worst of the linearised constraints, by the inputs that are not at a bound. */
static int guard_project(double *control, const double *now, const double *slopes, const double *low, const double *high)
{
    double moves[HJBPOD_INPUTS] = {0.0}, first[HJBPOD_INPUTS];
    int has_moved = 0;
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) first[j] = control[j];
    for (size_t pass = 0; pass < GUARD_PROJECTIONS; pass++) {
        double worst = 0.0, change[HJBPOD_INPUTS] = {0.0};
        for (size_t r = 0; r < GUARD_ROWS; r++) {
            const double *row = slopes + r * HJBPOD_INPUTS;
            double usable[HJBPOD_INPUTS], expected = now[r] + dot(row, moves, HJBPOD_INPUTS);
            for (size_t j = 0; j < HJBPOD_INPUTS; j++)
                usable[j] = (row[j] > 0.0 ? control[j] > low[j] : control[j] < high[j]) ? row[j] : 0.0;
            double square = dot(usable, usable, HJBPOD_INPUTS);
            if (!(square > 0.0 && expected > safeguard_margins[r] / 4.0 && expected > worst)) continue;
            worst = expected;
            for (size_t j = 0; j < HJBPOD_INPUTS; j++) change[j] = expected / square * usable[j];
        }
        if (worst == 0.0) break;
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
            control[j] = clip(control[j] - change[j] * safeguard_units[j], low[j], high[j]);
            moves[j] = (control[j] - first[j]) / safeguard_units[j];
        }
    }
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) has_moved = has_moved || control[j] != first[j];
    return has_moved;
}

/* Newton's method from an unsafe control. It leaves the best that it met, and its shortfalls. */
static void guard_correct(const double *x, const signals *given, double steps_left, double *control, double *shortfalls)
{
    double u[HJBPOD_INPUTS], low[HJBPOD_INPUTS], high[HJBPOD_INPUTS], now[GUARD_ROWS], slopes[GUARD_ROWS * HJBPOD_INPUTS];
    double least = 0.0;
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) {
        u[j] = control[j];
        low[j] = clip(given->previous[j] - guard_most_change[j], safeguard_lower[j], safeguard_upper[j]);
        high[j] = clip(given->previous[j] + guard_most_change[j], safeguard_lower[j], safeguard_upper[j]);
    }
    if (GUARD_AIMS_TO_HOLD) { /* A control that is only just safe must be followed by a backup at the full rate. */
        guard_shortfalls(x, u, steps_left, 1, now);
        guard_slopes(x, u, steps_left, 1, now, slopes);
        guard_project(u, now, slopes, low, high);
        guard_shortfalls(x, u, steps_left, 0, shortfalls);
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = u[j];
    }
    for (size_t r = 0; r < GUARD_ROWS; r++) {
        now[r] = shortfalls[r];
        least += fmax(now[r], 0.0);
    }
    for (size_t iteration = 0; iteration < GUARD_NEWTON_STEPS; iteration++) {
        int is_unsafe = 0;
        guard_slopes(x, u, steps_left, 0, now, slopes);
        if (!guard_project(u, now, slopes, low, high)) break;
        double total = guard_shortfalls(x, u, steps_left, 0, now);
        if (total < least) {
            least = total;
            for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = u[j];
            for (size_t r = 0; r < GUARD_ROWS; r++) shortfalls[r] = now[r];
        }
        for (size_t r = 0; r < GUARD_ROWS; r++) is_unsafe = is_unsafe || now[r] > safeguard_margins[r] / 2.0;
        if (!is_unsafe) break;
    }
}
#endif

/* The control is changed as little as keeps the constraints. Where none does, the state is not covered. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double x[GUARD_STATES] = {0.0}, shortfalls[GUARD_ROWS], excess[GUARD_ROWS];
    signals with_control = *given;
    if (given->wants & WANTS_REGION) with_control.wants |= WANTS_CONTROL;
    inner_stage(state, &with_control, found);
    if (!(with_control.wants & WANTS_CONTROL)) return;
    for (size_t a = 0; a < GUARD_MODES; a++)
        x[a] = dot(safeguard_projector + a * STAGE_STATES, state, STAGE_STATES) - safeguard_origin[a];
    for (size_t a = GUARD_MODES; given->disturbance && a < GUARD_STATES; a++) x[a] = given->disturbance[a - GUARD_MODES];

    double steps_left = rint((safeguard_horizon - given->time) / safeguard_step) - 1.0;
    admit(found->control);
    if (guard_shortfalls(x, found->control, steps_left, 0, shortfalls) > 0.0)
        guard_correct(x, given, steps_left, found->control, shortfalls);
    if (!(given->wants & WANTS_REGION)) return;
    guard_excess(x, found->control, excess);
    for (size_t r = 0; r < GUARD_ROWS; r++)
        if (fmax(shortfalls[r] - safeguard_margins[r] / 2.0, excess[r]) > 1e-9) found->is_covered = 0;
}
