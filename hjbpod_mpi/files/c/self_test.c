/* Checks controller.c on your target against what Python computed. Compile the two together, link with -lm, and run:
   it prints each vector that differs, and ends with status 0 only if none does. */
#include "../controller.h"

#include <math.h>
#include <stdio.h>

THE_VECTORS

static int differs(const char *what, int number, double found, double expected, double tolerance)
{
    if (found == expected || fabs(found - expected) <= tolerance || (isnan(found) && isnan(expected))) return 0;
    printf("vector %d: %s is %.9g, but should be %.9g\n", number, what, found, expected);
    return 1;
}

static int control_differs(int number, const double *control, const double *expected)
{
    int faults = 0;
    for (int j = 0; j < HJBPOD_INPUTS; j++)
        faults += differs("the control", number, control[j], expected[j], control_tolerances[j]);
    return faults;
}

int main(void)
{
    double control[HJBPOD_INPUTS], cost;
    int faults = 0;
    for (int k = 0; k < VECTORS; k++) {
        const double *state = states + k * HJBPOD_STATES, *previous = previous_controls + k * HJBPOD_INPUTS;
        const double *set_point = NULL;
#if SET_POINTS
        set_point = set_points + k * HJBPOD_SET_POINTS;
#endif
#if IS_TIMED
        int status = hjbpod_control_at_with(state, times[k], previous, set_point, control);
#endif
#if IS_STATIONARY
        int status = hjbpod_control_with(state, previous, set_point, control);
#endif
        if (is_checked[k]) faults += control_differs(k, control, controls + k * HJBPOD_INPUTS);
        faults += differs("finite", k, status != HJBPOD_NOT_FINITE, !isnan(controls[k * HJBPOD_INPUTS]), 0.0);
        faults += differs("contains", k, hjbpod_contains(state, times[k], previous, set_point), contained[k], 0.0);
        hjbpod_value(state, times[k], previous, set_point, &cost);
        faults += differs("the value", k, cost, values[k], value_tolerances[k]);
    }
#if READINGS
    static hjbpod_observer observer;
    hjbpod_observer_reset(&observer);
    for (int k = 0; k < READINGS; k++) {
        hjbpod_observer_step(&observer, readings + k * HJBPOD_SENSORS, control);
        faults += control_differs(VECTORS + k, control, observed_controls + k * HJBPOD_INPUTS);
    }
#endif
    printf("%s: %d vectors, %d fault(s)\n", faults ? "FAILED" : "passed", VECTORS + READINGS, faults);
    return faults != 0;
}
