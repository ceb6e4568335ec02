static double dot(const double *a, const double *b, size_t count)
{
    double total = 0.0;
    for (size_t i = 0; i < count; i++) total += a[i] * b[i];
    return total;
}

static double clip(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}
