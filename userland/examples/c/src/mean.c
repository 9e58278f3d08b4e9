#include <stddef.h>

/* The exponentially weighted mean of `count` samples, of which there is at least one. */
double weighted_mean(const double *samples, size_t count, double weight)
{
    double mean = samples[0];

    for (size_t index = 1; index < count; index++)
        mean += weight * (samples[index] - mean);
    return mean;
}
