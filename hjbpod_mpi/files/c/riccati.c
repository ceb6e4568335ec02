static double riccati(const double *state, size_t input)
{
    return riccati_offset[input] - dot(riccati_gain + input * LAW_STATES, state, LAW_STATES);
}
