/* Closed loops were seen to succeed within these balls. */
static void this_stage(const double *state, const signals *given, answer *found)
{
    double x[REGION_MODES];
    inner_stage(state, given, found);
    if (!(given->wants & WANTS_REGION) || !found->is_covered) return;
    for (size_t a = 0; a < REGION_MODES; a++)
        x[a] = dot(region_projector + a * STAGE_STATES, state, STAGE_STATES) - region_origin[a];
    found->is_covered = 0;
    for (size_t k = 0; k < BALLS && !found->is_covered; k++)
        found->is_covered = sqrt(squared_distance(x, region_landmarks + k * REGION_MODES, REGION_MODES)) <= region_radii[k];
}
