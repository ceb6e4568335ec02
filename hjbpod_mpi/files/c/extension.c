/* The law's state is how far the plant's coordinates and the control before are from rest, and the parameters. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double z[INNER_STATES], rest[COORDINATES + HJBPOD_INPUTS];
    for (size_t a = 0; a < COORDINATES + HJBPOD_INPUTS; a++) rest[a] = steady_usual[a];
#if PARAMETERS
    double shares[PARAMETERS], parameters[PARAMETERS] = {0.0};
#endif
#if SET_POINTS
    for (size_t p = 0; given->set_point && p < SET_POINTS; p++)
        parameters[p] = clip(given->set_point[p] - extension_set_point[p], steady_lower[p], steady_upper[p]);
#endif
#if DISTURBANCES
    for (size_t p = SET_POINTS; given->disturbance && p < PARAMETERS; p++)
        parameters[p] = given->disturbance[p - SET_POINTS] * steady_halves[p] / extension_parameter_unit;
#endif
#if PARAMETERS
    for (size_t p = 0; p < PARAMETERS; p++) {
        shares[p] = clip(parameters[p], steady_lower[p], steady_upper[p]) / steady_halves[p];
        z[INNER_STATES - PARAMETERS + p] = shares[p] * extension_parameter_unit;
        for (size_t a = 0; a < COORDINATES + HJBPOD_INPUTS; a++)
            rest[a] += parameters[p] * steady_linear[p * (COORDINATES + HJBPOD_INPUTS) + a];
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
        z[a] = dot(extension_projector + a * STAGE_STATES, state, STAGE_STATES) - extension_origin[a] - rest[a];
        if (extension_periods[a] > 0.0) z[a] -= extension_periods[a] * rint(z[a] / extension_periods[a]);
    }
#if REMEMBERS
    for (size_t j = 0; j < HJBPOD_INPUTS; j++)
        z[COORDINATES + j] = (given->previous[j] - rest[COORDINATES + j]) * extension_previous_units[j];
#endif
    inner_stage(z, given, found);
    if (!(given->wants & WANTS_CONTROL)) return;
#if REMOVES_OFFSET
    answer at_rest;
    signals of_the_control = *given;
    of_the_control.wants = WANTS_CONTROL;
    for (size_t a = 0; a < INNER_STATES - PARAMETERS; a++) z[a] = 0.0;
    inner_stage(z, &of_the_control, &at_rest);
    for (size_t j = 0; j < HJBPOD_INPUTS; j++)
        found->control[j] += (SLEWS ? 0.0 : rest[COORDINATES + j]) - at_rest.control[j];
#endif
#if SLEWS
    for (size_t j = 0; j < HJBPOD_INPUTS; j++)
        found->control[j] = given->previous[j] + clip(found->control[j], -extension_most_change[j], extension_most_change[j]);
#endif
}
