/* The law's state is how far the plant's coordinates and the control before are from rest, and the parameters. */
static void extended_law(const double *state, const double *previous, const double *given, double *control)
{
    double z[LAW_STATES], rest[COORDINATES + HJBPOD_INPUTS];
    for (size_t a = 0; a < COORDINATES + HJBPOD_INPUTS; a++) rest[a] = steady_usual[a];
    (void)given;
    (void)previous;
#if PARAMETERS
    double shares[PARAMETERS];
    for (size_t p = 0; p < PARAMETERS; p++) {
        shares[p] = clip(given[p], steady_lower[p], steady_upper[p]) / steady_halves[p];
        z[LAW_STATES - PARAMETERS + p] = shares[p] * extension_parameter_unit;
        for (size_t a = 0; a < COORDINATES + HJBPOD_INPUTS; a++)
            rest[a] += given[p] * steady_linear[p * (COORDINATES + HJBPOD_INPUTS) + a];
    }
#endif
#if MONOMIALS
    for (size_t m = 0; m < MONOMIALS; m++) {
        double monomial = 1.0;
        for (size_t p = 0; p < PARAMETERS; p++)
            for (size_t power = 0; power < steady_exponents[m * PARAMETERS + p]; power++) monomial *= shares[p];
        for (size_t a = 0; a < COORDINATES + HJBPOD_INPUTS; a++)
            rest[a] += monomial * steady_coefficients[m * (COORDINATES + HJBPOD_INPUTS) + a];
    }
#endif
    for (size_t a = 0; a < COORDINATES; a++) {
        z[a] = dot(extension_projector + a * HJBPOD_STATES, state, HJBPOD_STATES) - extension_origin[a] - rest[a];
        if (extension_periods[a] > 0.0) z[a] -= extension_periods[a] * rint(z[a] / extension_periods[a]);
    }
#if REMEMBERS
    for (size_t j = 0; j < HJBPOD_INPUTS; j++)
        z[COORDINATES + j] = (previous[j] - rest[COORDINATES + j]) * extension_previous_units[j];
#endif
    law(z, control);
#if PARAMETERS
    double at_rest[HJBPOD_INPUTS];
    for (size_t a = 0; a < LAW_STATES - PARAMETERS; a++) z[a] = 0.0;
    law(z, at_rest);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] += (SLEWS ? 0.0 : rest[COORDINATES + j]) - at_rest[j];
#endif
#if SLEWS
    for (size_t j = 0; j < HJBPOD_INPUTS; j++)
        control[j] = previous[j] + clip(control[j], -extension_most_change[j], extension_most_change[j]);
#endif
}
