/* Uses the controller that to_c.py saved and `hjbpod export` wrote. */
#include <stdio.h>

#include "controller.h"

static hjbpod_observer observer;

int main(void)
{
    double readings[HJBPOD_SENSORS] = {0.085, 0.082}, control[HJBPOD_INPUTS];
    hjbpod_observer_reset(&observer);
    hjbpod_observer_step(&observer, readings, control); /* in a plant: once every HJBPOD_STEP */
    printf("u = %.9f\n", control[0]);
    return 0;
}
