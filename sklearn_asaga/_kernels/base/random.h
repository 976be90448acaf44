/* Random numbers as pure functions of (key, position): threads share no generator, and
 * shuffling needs neither a pass nor an array. */
#ifndef ASAGA_RANDOM_H
#define ASAGA_RANDOM_H
#include <stdint.h>

/* Output number `position` of SplitMix64 (Steele, Lea and Flood, 2014) seeded with `key`. */
static inline uint64_t random_bits(uint64_t key, uint64_t position) {
    uint64_t bits = key + (position + 1) * 0x9E3779B97F4A7C15u;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBu;
    return bits ^ (bits >> 31);
}

static inline int64_t random_below(uint64_t key, uint64_t position, int64_t size) {
    return (int64_t)(random_bits(key, position) % (uint64_t)size);
}

/* Element `position` of a random permutation of range(size): a Feistel network on the next
 * power of two, applied again until it lands in range. */
static inline int64_t random_permuted(uint64_t key, uint64_t position, int64_t size) {
    int bits = 64 - __builtin_clzll((uint64_t)(size - 1) | 15), right = bits / 2;
    uint64_t low_mask = ((uint64_t)1 << right) - 1;
    uint64_t high_mask = ((uint64_t)1 << (bits - right)) - 1;
    uint64_t high = position >> right, low = position & low_mask;
    do {
        high ^= random_bits(key, 4 * low) & high_mask;
        low ^= random_bits(key, 4 * high + 1) & low_mask;
        high ^= random_bits(key, 4 * low + 2) & high_mask;
        low ^= random_bits(key, 4 * high + 3) & low_mask;
        position = high << right | low;
    } while (position >= (uint64_t)size);
    return (int64_t)position;
}

#endif
