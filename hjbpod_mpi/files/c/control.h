/* The status that a call returns. With any but HJBPOD_NOT_FINITE the control is admissible, but no evidence covers it. */
#define HJBPOD_OK 0
#define HJBPOD_NOT_FINITE 1             /* an argument is NaN or infinite; the control is NaN */
#define HJBPOD_SET_POINT_OUT_OF_RANGE 2 /* the control is that for the nearest set point in the range */
#define HJBPOD_TIME_OUT_OF_RANGE 3      /* the control is that for the nearest time within the horizon */
#define HJBPOD_OUTSIDE_THE_REGION 4     /* see hjbpod_contains; not checked if HJBPOD_SKIP_THE_REGION is defined */
#define HJBPOD_PARAMETER_OUT_OF_RANGE 5 /* the control is that for the nearest parameters in their box */

/* The last HJBPOD_PARAMETERS entries of each state, and of each measurement, are the measured parameters. */

#if NEEDS_ONLY_THE_STATE
/* The control for a full state. */
int hjbpod_control(const double *state, double *control);

#endif
#if NEEDS_ONLY_THE_TIME
/* The control at this time since the start. */
int hjbpod_control_at(const double *state, double time, double *control);

#endif
/* The control after `previous`, for HJBPOD_SET_POINTS values of `set_point`. NULL stands for the first step, and for the
   usual set point. What the law does not depend on is ignored. */
#if IS_STATIONARY
int hjbpod_control_with(const double *state, const double *previous, const double *set_point, double *control);
#endif
#if IS_TIMED
int hjbpod_control_at_with(
    const double *state, double time, const double *previous, const double *set_point, double *control);
#endif

/* 1 if the solve's evidence covers these arguments, and else 0. Only a deadline or a schedule reads the time. */
int hjbpod_contains(const double *state, double time, const double *previous, const double *set_point);

/* The discounted cost to come, as the law predicts it. Returns a status. */
int hjbpod_value(const double *state, double time, const double *previous, const double *set_point, double *value);
