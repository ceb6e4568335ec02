static double riccati(const double *state, size_t input)
{
    return riccati_offset[input] - dot(riccati_gain + input * HJBPOD_STATES, state, HJBPOD_STATES);
}
