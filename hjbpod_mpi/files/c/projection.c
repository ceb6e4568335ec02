/* The coordinates of the learnt model. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double x[INNER_STATES];
    for (size_t a = 0; a < INNER_STATES; a++)
        x[a] = dot(projection_matrix + a * STAGE_STATES, state, STAGE_STATES) - projection_origin[a];
    inner_stage(x, given, found);
}
