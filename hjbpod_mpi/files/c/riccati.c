static double riccati(const double *state, size_t input)
{
    return riccati_offset[input] - dot(riccati_gain + input * LAW_STATES, state, LAW_STATES);
}

/* The quadratic part of the Riccati value at this offset from its centre. `linear` gets the rest. */
static double riccati_height(const double *away, double *linear)
{
    double x[RICCATI_MODES], height = 0.0;
#if RICCATI_PROJECTS
    for (size_t a = 0; a < RICCATI_MODES; a++) x[a] = dot(riccati_projector + a * LAW_STATES, away, LAW_STATES);
#endif
#if RICCATI_IS_WHOLE
    for (size_t a = 0; a < RICCATI_MODES; a++) x[a] = away[a];
#endif
    for (size_t a = 0; a < RICCATI_MODES; a++) height += x[a] * dot(riccati_form + a * RICCATI_MODES, x, RICCATI_MODES);
    *linear = dot(riccati_slope, x, RICCATI_MODES) + riccati_constant;
    return height;
}

static double riccati_height_at(const double *state, double *linear)
{
    double away[LAW_STATES];
    for (size_t i = 0; i < LAW_STATES; i++) away[i] = state[i] - riccati_centre[i];
    return riccati_height(away, linear);
}
