/* The nearest of the listed controls. */
static void admit(double *control)
{
    const double *nearest = choices;
    double least = INFINITY;
    for (const double *choice = choices; choice < choices + sizeof choices / sizeof *choices; choice += HJBPOD_INPUTS) {
        double square = 0.0;
        for (size_t j = 0; j < HJBPOD_INPUTS; j++) square += (control[j] - choice[j]) * (control[j] - choice[j]);
        if (square < least) least = square, nearest = choice;
    }
    for (size_t j = 0; j < HJBPOD_INPUTS; j++) control[j] = nearest[j];
}
