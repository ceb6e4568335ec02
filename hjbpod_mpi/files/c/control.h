/* The control for a full state. It is always admissible, or NaN if the state is not finite. */
void hjbpod_control(const double *state, double *control);
