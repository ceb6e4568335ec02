/* The value is scaled by a kernel interpolant of what closed loops were seen to cost. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double x[PRICING_MODES], exponent = 0.0;
    inner_stage(state, given, found);
    if (!(given->wants & WANTS_VALUE) || !isfinite(found->cost)) return;
    for (size_t a = 0; a < PRICING_MODES; a++)
        x[a] = dot(pricing_projector + a * STAGE_STATES, state, STAGE_STATES) - pricing_origin[a];
    for (size_t k = 0; k < PRICING_LANDMARKS; k++) {
        double distance = sqrt(squared_distance(x, pricing_landmarks + k * PRICING_MODES, PRICING_MODES));
        exponent += pricing_weights[k] * (1.0 + distance) * exp(-distance);
    }
    found->cost += fabs(found->cost) * expm1(exponent);
}
