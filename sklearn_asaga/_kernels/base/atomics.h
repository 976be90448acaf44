/* Every access to memory that another thread may write.
 *
 * Relaxed order is enough on any CPU: no value here publishes another one, and the
 * barrier that ends each parallel region orders everything before Python reads it.
 */
#ifndef ASAGA_ATOMICS_H
#define ASAGA_ATOMICS_H
#include <stdint.h>

static inline double shared_load(const double *cell) {
    double value;
    __atomic_load((double *)cell, &value, __ATOMIC_RELAXED);
    return value;
}

static inline void shared_store(double *cell, double value) {
    __atomic_store(cell, &value, __ATOMIC_RELAXED);
}

static inline double shared_swap(double *cell, double value) {
    double old;
    __atomic_exchange(cell, &value, &old, __ATOMIC_RELAXED);
    return old;
}

/* On failure `expected` receives the value that won. Bits are compared, so NaN cannot loop. */
static inline int shared_replace(double *cell, double *expected, double value) {
    return __atomic_compare_exchange(cell, expected, &value, 1, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
}

/* Returns the sum that was stored. */
static inline double shared_add(double *cell, double change) {
    double old = shared_load(cell);
    while (!shared_replace(cell, &old, old + change)) {
    }
    return old + change;
}

static inline float shared_load_single(const float *cell) {
    float value;
    __atomic_load((float *)cell, &value, __ATOMIC_RELAXED);
    return value;
}

static inline void shared_store_single(float *cell, float value) {
    __atomic_store(cell, &value, __ATOMIC_RELAXED);
}

static inline void shared_add_single(float *cell, float change) {
    float old = shared_load_single(cell), sum;
    do {
        sum = old + change;
    } while (!__atomic_compare_exchange(cell, &old, &sum, 1, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}

/* A counter alone on its cache line, so that claiming work evicts nothing else. */
typedef struct {
    char before[64];
    int64_t value;
    char after[64];
} Counter;

static inline int64_t counter_read(Counter *counter) {
    return __atomic_load_n(&counter->value, __ATOMIC_RELAXED);
}

/* Returns the value before the addition. */
static inline int64_t counter_claim(Counter *counter, int64_t amount) {
    return __atomic_fetch_add(&counter->value, amount, __ATOMIC_RELAXED);
}

#endif
