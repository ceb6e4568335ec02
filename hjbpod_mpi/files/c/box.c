static void admit(double *control)
{
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = clip(control[j], lower[j], upper[j]);
}
