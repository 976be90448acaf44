/* What the block engine needs of a vector, for four doubles and for four or eight floats. */
#ifndef ASAGA_VECTORS_H
#define ASAGA_VECTORS_H
#include "lanes.h"

typedef float EightSingles __attribute__((vector_size(32), aligned(4)));
typedef int32_t EightMasks __attribute__((vector_size(32), aligned(4)));

#ifdef __AVX2__
#define SINGLES_CHOICES(Vector, Mask, name, mm)                                                    \
    LANES_INLINE Vector name##_by_sign(Vector test, Vector negative, Vector otherwise) {           \
        return mm##_blendv_ps(otherwise, negative, test);                                          \
    }                                                                                              \
    LANES_INLINE Vector name##_min(Vector a, Vector b) { return mm##_min_ps(a, b); }               \
    LANES_INLINE Vector name##_max(Vector a, Vector b) { return mm##_max_ps(a, b); }
#else
#define SINGLES_CHOICES(Vector, Mask, name, mm)                                                    \
    LANES_INLINE Vector name##_by_sign(Vector test, Vector negative, Vector otherwise) {           \
        Mask mask = (Mask)test >> 31;                                                              \
        return (Vector)(((Mask)negative & mask) | ((Mask)otherwise & ~mask));                      \
    }                                                                                              \
    LANES_INLINE Vector name##_min(Vector a, Vector b) { return name##_by_sign(a - b, a, b); }     \
    LANES_INLINE Vector name##_max(Vector a, Vector b) { return name##_by_sign(a - b, b, a); }
#endif
SINGLES_CHOICES(Singles, Slots, four, _mm)
SINGLES_CHOICES(EightSingles, EightMasks, eight, _mm256)

LANES_INLINE Singles four_all(float x) { return (Singles){x, x, x, x}; }
LANES_INLINE EightSingles eight_all(float x) { return (EightSingles){x, x, x, x, x, x, x, x}; }

/* One of four doubles in every lane. The compiler converts the four once for all their uses. */
LANES_INLINE Singles four_from(Lanes values, int lane) {
    return four_all(__builtin_convertvector(values, Singles)[lane]);
}

LANES_INLINE EightSingles eight_from(Lanes values, int lane) {
    return eight_all(__builtin_convertvector(values, Singles)[lane]);
}

LANES_INLINE Lanes lanes_from(Lanes values, int lane) { return lanes_all(values[lane]); }

#define BY_VECTOR(vector, name) \
    _Generic((vector), Lanes: lanes_##name, Singles: four_##name, EightSingles: eight_##name)
#define vector_min(a, b) BY_VECTOR(a, min)(a, b)
#define vector_max(a, b) BY_VECTOR(a, max)(a, b)
#define vector_by_sign(test, negative, otherwise) \
    BY_VECTOR(test, by_sign)(test, negative, otherwise)
#define vector_from(values, lane, kind) BY_VECTOR(*(kind), from)(values, lane)

#endif
