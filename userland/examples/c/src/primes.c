#include <stdint.h>
#include <stdlib.h>

/* Returns the primes below `limit`, which the caller frees, or NULL if there is no memory. */
uint32_t *primes_below(uint32_t limit, size_t *count)
{
    unsigned char *is_composite = calloc(limit, 1);
    uint32_t *primes = malloc(sizeof *primes);
    size_t room = 1;

    *count = 0;
    for (uint32_t number = 2; is_composite && primes && number < limit; number++) {
        if (is_composite[number])
            continue;
        for (uint64_t multiple = (uint64_t)number * number; multiple < limit; multiple += number)
            is_composite[multiple] = 1;
        primes[(*count)++] = number;
        if (*count == room) {
            room *= 2;
            uint32_t *grown = realloc(primes, room * sizeof *primes);
            if (!grown)
                free(primes);
            primes = grown;
        }
    }
    if (!is_composite) {
        free(primes);
        primes = NULL;
    }
    free(is_composite);
    return primes;
}
