static double squared_distance(const double *a, const double *b, size_t count)
{
    double total = 0.0;
    for (size_t i = 0; i < count; i++) total += (a[i] - b[i]) * (a[i] - b[i]);
    return total;
}
