#include "controller.h"

#include <math.h>
#include <stddef.h>

/* A vector of weights that straddles two lines of the cache takes twice as long to read. */
#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))
#define ON_A_CACHE_LINE __attribute__((aligned(64)))
#else
#define ON_A_CACHE_LINE
#endif
