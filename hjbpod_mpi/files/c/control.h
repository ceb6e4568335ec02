#if NEEDS_ONLY_THE_STATE
/* The control for a full state. It is always admissible, or NaN if the state is not finite. */
void hjbpod_control(const double *state, double *control);

#endif
#if NEEDS_ONLY_THE_TIME
/* The control at this time since the start, which is moved to within the horizon. */
void hjbpod_control_at(const double *state, double time, double *control);

#endif
/* The control after `previous`, for HJBPOD_SET_POINTS values of `set_point`, which are moved into their range. NULL
   stands for the first step, and for the usual set point. What the law does not depend on is ignored. */
#if IS_STATIONARY
void hjbpod_control_with(const double *state, const double *previous, const double *set_point, double *control);
#endif
#if IS_TIMED
void hjbpod_control_at_with(
    const double *state, double time, const double *previous, const double *set_point, double *control);
#endif
