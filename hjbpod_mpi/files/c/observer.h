/* `state` is the estimate at the last measurement; the other members are private. */
typedef struct {
    double state[HJBPOD_STATES];
    double x[HJBPOD_OBSERVER_STATES];
    double covariance[HJBPOD_OBSERVER_STATES * HJBPOD_OBSERVER_STATES];
    double work[2 * HJBPOD_OBSERVER_STATES * HJBPOD_OBSERVER_STATES];
} hjbpod_observer;

/* Call it before the first step, and to forget all measurements. */
void hjbpod_observer_reset(hjbpod_observer *observer);

/* Call it once every HJBPOD_STEP, and hold the control until the next. A missing reading is NAN. */
void hjbpod_observer_step(hjbpod_observer *observer, const double *measurement, double *control);
