static double within_the_period(double time, double period)
{
    return time - period * floor(time / period);
}
