/* `state` is the estimate at the last measurement; the other members are private. */
typedef struct {
    double state[HJBPOD_STATES];
    double x[HJBPOD_OBSERVER_STATES];
    double covariance[HJBPOD_OBSERVER_STATES * HJBPOD_OBSERVER_STATES];
    double work[2 * HJBPOD_OBSERVER_STATES * HJBPOD_OBSERVER_STATES];
    double previous[HJBPOD_INPUTS];
    double steps;
} hjbpod_observer;

/* Call it before the first step, and to forget all measurements. */
void hjbpod_observer_reset(hjbpod_observer *observer);

/* Call it once every HJBPOD_STEP, and hold the control until the next. A missing reading is NAN.
   The status is that of the control for the estimate. */
int hjbpod_observer_step(hjbpod_observer *observer, const double *measurement, double *control);

/* The same for a set point. `applied` is the control that the plant really got in the last step. Either may be NULL. */
int hjbpod_observer_step_with(
    hjbpod_observer *observer, const double *measurement, const double *set_point, const double *applied,
    double *control);
