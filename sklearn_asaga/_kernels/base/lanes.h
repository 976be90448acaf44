/* Four doubles at a time, on the vector extension of GCC and Clang.
 *
 * The same source becomes AVX2, SSE2 or NEON, as the module's compiler flags decide.
 */
#ifndef ASAGA_LANES_H
#define ASAGA_LANES_H
#include <stdint.h>
#include <string.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#define LANES_INLINE static inline __attribute__((always_inline))

typedef double Lanes __attribute__((vector_size(32), aligned(8)));
typedef int64_t LaneMask __attribute__((vector_size(32), aligned(8)));
typedef uint64_t LaneBits __attribute__((vector_size(32), aligned(8)));
typedef float Singles __attribute__((vector_size(16), aligned(4)));
typedef int32_t Slots __attribute__((vector_size(16), aligned(4)));

/* The state of four coefficients. One record holds the first four fields in this order. */
typedef struct {
    Lanes coef, sums, factor, steps;
    Lanes l1_factor;
} Cells;

LANES_INLINE Lanes lanes_of(double a, double b, double c, double d) { return (Lanes){a, b, c, d}; }
LANES_INLINE Lanes lanes_all(double value) { return lanes_of(value, value, value, value); }
LANES_INLINE Lanes lanes_load(const double *from) { return *(const Lanes *)from; }
LANES_INLINE void lanes_store(double *to, Lanes value) { *(Lanes *)to = value; }
LANES_INLINE double lanes_at(Lanes value, int lane) { return value[lane]; }
LANES_INLINE double lanes_sum(Lanes v) { return (v[0] + v[2]) + (v[1] + v[3]); }

LANES_INLINE Lanes lanes_widen(const float *from) {
#ifdef __AVX2__
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    return lanes_of(from[0], from[1], from[2], from[3]);
#endif
}

LANES_INLINE void lanes_narrow(float *to, Lanes value) {
    *(Singles *)to = __builtin_convertvector(value, Singles);
}

/* The first `count` of four values, and zeros after them. */
LANES_INLINE Lanes lanes_first(const double *from, int64_t count) {
    return (Lanes)((LaneMask)lanes_load(from) & ((LaneMask){0, 1, 2, 3} < count));
}

/* The first `count` of four slots, and `spare` after them, as offsets of records. */
LANES_INLINE void pack_offsets(uint32_t *to, const int32_t *slots, int64_t count, int32_t spare) {
    Slots used = (Slots){0, 1, 2, 3} < (int32_t)count;
    *(Slots *)to = ((*(const Slots *)slots & used) | (spare & ~used)) << 2;
}

/* `negative` where `test` has its sign bit set, `otherwise` elsewhere. */
LANES_INLINE Lanes lanes_by_sign(Lanes test, Lanes negative, Lanes otherwise) {
#ifdef __AVX2__
    return _mm256_blendv_pd(otherwise, negative, test);
#else
    LaneMask mask = (LaneMask)test >> 63;
    return (Lanes)(((LaneMask)negative & mask) | ((LaneMask)otherwise & ~mask));
#endif
}

/* `positive` where `test` is above 0, and `otherwise` elsewhere: also where it is NaN. */
LANES_INLINE Lanes lanes_if_positive(Lanes test, Lanes positive, Lanes otherwise) {
    return lanes_by_sign((Lanes)(test > lanes_all(0.0)), positive, otherwise);
}

#ifdef __AVX2__
LANES_INLINE Lanes lanes_min(Lanes a, Lanes b) { return _mm256_min_pd(a, b); }
LANES_INLINE Lanes lanes_max(Lanes a, Lanes b) { return _mm256_max_pd(a, b); }
#else
LANES_INLINE Lanes lanes_min(Lanes a, Lanes b) { return lanes_by_sign(a - b, a, b); }
LANES_INLINE Lanes lanes_max(Lanes a, Lanes b) { return lanes_by_sign(a - b, b, a); }
#endif

/* Two step sizes in one double, 20 mantissa bits each, so that a record is half a cache
 * line. Rounding a step does not move the optimum, and unlike floats these keep the whole
 * exponent range. The pair itself reads as `first`. */
LANES_INLINE double pack_steps(double first, double second) {
    uint64_t high, low;
    memcpy(&high, &first, 8);
    memcpy(&low, &second, 8);
    high = (high >> 32 << 32) | (low >> 32);
    memcpy(&first, &high, 8);
    return first;
}

LANES_INLINE Lanes lanes_pack_steps(Lanes first, Lanes second) {
    return (Lanes)(((LaneBits)first >> 32 << 32) | ((LaneBits)second >> 32));
}

LANES_INLINE Lanes second_step(Lanes steps) { return (Lanes)((LaneBits)steps << 32); }

LANES_INLINE Cells cells_gather(const double *records, const uint32_t *offsets) {
    const double *a = records + offsets[0], *b = records + offsets[1];
    const double *c = records + offsets[2], *d = records + offsets[3];
#ifdef __AVX2__
    __m256d ac = _mm256_loadu2_m128d(c, a), bd = _mm256_loadu2_m128d(d, b);
    __m256d ac2 = _mm256_loadu2_m128d(c + 2, a + 2), bd2 = _mm256_loadu2_m128d(d + 2, b + 2);
    return (Cells){_mm256_unpacklo_pd(ac, bd), _mm256_unpackhi_pd(ac, bd),
                   _mm256_unpacklo_pd(ac2, bd2), _mm256_unpackhi_pd(ac2, bd2)};
#else
    return (Cells){{a[0], b[0], c[0], d[0]}, {a[1], b[1], c[1], d[1]},
                   {a[2], b[2], c[2], d[2]}, {a[3], b[3], c[3], d[3]}};
#endif
}

/* The fields that no thread writes; the other two are left at zero. */
LANES_INLINE Cells cells_gather_constants(const double *records, const uint32_t *offsets) {
    const double *a = records + offsets[0], *b = records + offsets[1];
    const double *c = records + offsets[2], *d = records + offsets[3];
    return (Cells){.factor = {a[2], b[2], c[2], d[2]}, .steps = {a[3], b[3], c[3], d[3]}};
}

LANES_INLINE void cells_scatter(double *records, const uint32_t *offsets, Lanes coef, Lanes sums) {
    double *a = records + offsets[0], *b = records + offsets[1];
    double *c = records + offsets[2], *d = records + offsets[3];
#ifdef __AVX2__
    _mm256_storeu2_m128d(c, a, _mm256_unpacklo_pd(coef, sums));
    _mm256_storeu2_m128d(d, b, _mm256_unpackhi_pd(coef, sums));
#else
    a[0] = coef[0], b[0] = coef[1], c[0] = coef[2], d[0] = coef[3];
    a[1] = sums[0], b[1] = sums[1], c[1] = sums[2], d[1] = sums[3];
#endif
}

/* Four records that hold a coefficient and its steps, and nothing else. */
LANES_INLINE Cells cells_of_pairs(const double *a, const double *b, const double *c,
                                  const double *d) {
#ifdef __AVX2__
    __m256d ac = _mm256_loadu2_m128d(c, a), bd = _mm256_loadu2_m128d(d, b);
    return (Cells){.coef = _mm256_unpacklo_pd(ac, bd), .steps = _mm256_unpackhi_pd(ac, bd)};
#else
    return (Cells){.coef = {a[0], b[0], c[0], d[0]}, .steps = {a[1], b[1], c[1], d[1]}};
#endif
}

LANES_INLINE void store_pairs(double *records, Lanes coef, Lanes steps) {
    lanes_store(records, (Lanes){coef[0], steps[0], coef[1], steps[1]});
    lanes_store(records + 4, (Lanes){coef[2], steps[2], coef[3], steps[3]});
}

LANES_INLINE Lanes lanes_sqrt(Lanes x) {
#ifdef __AVX2__
    return _mm256_sqrt_pd(x);
#else
    for (int lane = 0; lane < 4; lane++) x[lane] = __builtin_sqrt(x[lane]);
    return x;
#endif
}

/* exp(r) - 1 - r for |r| <= 0.35: Taylor's series to r^13, grouped for short latency. */
LANES_INLINE Lanes lanes_exp_tail(Lanes r) {
    Lanes r2 = r * r, r4 = r2 * r2;
    Lanes low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    Lanes middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    Lanes high = (1.0 / 3628800 + r * (1.0 / 39916800))
                 + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    return r2 * (low + r4 * (middle + r4 * high));
}

/* exp(x), to 2 units in the last place. x is held within 200 of zero, so that products of a few
 * such values neither overflow nor reach the slow subnormal range. */
LANES_INLINE Lanes lanes_exp(Lanes x) {
    const double rounder = 0x1.8p52; /* adding it leaves the nearest integer in the low bits */
    x = lanes_min(lanes_all(200.0), lanes_max(lanes_all(-200.0), x));
    Lanes shifted = x * 1.4426950408889634 + rounder, power = shifted - rounder;
    Lanes r = x - power * 0x1.62e42fee00000p-1 - power * 0x1.a39ef35793c76p-33;
    return (1.0 + (r + lanes_exp_tail(r))) * (Lanes)(((LaneBits)shifted + 1023) << 52);
}

/* log(1 + x) for 0 <= x <= 1, to a few units in the last place, as 2 atanh(s). */
LANES_INLINE Lanes lanes_log1p(Lanes x) {
    Lanes halve = 0.41421356237309503 - x; /* beyond it, take log 2 + log((1 + x) / 2) */
    Lanes s = lanes_by_sign(halve, x - 1.0, x) / lanes_by_sign(halve, x + 3.0, x + 2.0);
    Lanes s2 = s * s, series = lanes_all(2.0 / 21);
    for (int odd = 19; odd > 0; odd -= 2) series = series * s2 + 2.0 / odd;
    return s * series + lanes_by_sign(halve, lanes_all(0.6931471805599453), lanes_all(0.0));
}

/* log(x) for normal x > 0, to a few units in the last place of the larger of it and 1. */
LANES_INLINE Lanes lanes_log(Lanes x) {
    const LaneBits one = (LaneBits)lanes_all(1.0), large = (LaneBits)lanes_all(0x1p52);
    Lanes power = (Lanes)((LaneBits)x >> 52 | large) - (0x1p52 + 1023);
    return power * 0.6931471805599453 + lanes_log1p((Lanes)((LaneBits)x << 12 >> 12 | one) - 1.0);
}

#endif
