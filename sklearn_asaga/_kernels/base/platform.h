/* What differs between builds: OpenMP, the CPU, and the sanitizer's index checks. */
#ifndef ASAGA_PLATFORM_H
#define ASAGA_PLATFORM_H

#ifdef _OPENMP
#include <omp.h>
static inline int openmp_version(void) { return _OPENMP; }
static inline int openmp_max_threads(void) { return omp_get_max_threads(); }
#else
static inline int openmp_version(void) { return 0; }
static inline int openmp_max_threads(void) { return 1; }
#endif

/* Only GNU's runtime can end one thread's team and leave the others' alone. LLVM's and Intel's may
 * stand in for it under its name, and are known by a function that it lacks. */
#if defined(_OPENMP) && defined(__linux__) && !defined(__clang__) && __GNUC__ >= 9
extern void __kmpc_fork_call(void) __attribute__((weak));
static inline int can_end_team(void) { return !__kmpc_fork_call; }
static inline int end_team(void) {
    return can_end_team() && !omp_pause_resource_all(omp_pause_soft);
}
#else
static inline int can_end_team(void) { return 0; }
static inline int end_team(void) { return 0; }
#endif

#ifdef __x86_64__
static inline int avx2_supported(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#else
static inline int avx2_supported(void) { return 0; }
#endif

/* MinGW computes these on the x87 unit, whose precision differs between Python's threads and
 * OpenMP's. A result must not depend on the thread that computes it. */
#if defined(_WIN32) && defined(__x86_64__)
#include <math.h>
static inline double at_full_precision(double (*volatile function)(double), double x) {
    unsigned short own, full = 0x37f;
    __asm__ volatile("fnstcw %0; fldcw %1" : "=m"(own) : "m"(full) : "memory");
    x = function(x);
    __asm__ volatile("fldcw %0" : : "m"(own) : "memory");
    return x;
}
#define exp(x) at_full_precision(exp, x)
#define log(x) at_full_precision(log, x)
#define log1p(x) at_full_precision(log1p, x)
#endif

#define prefetch(address) __builtin_prefetch(address, 0)
#define prefetch_once(address) __builtin_prefetch(address, 0, 0)
#define prefetch_to_write(address) __builtin_prefetch(address, 1)
#define trailing_zeros(bits) __builtin_ctzll(bits)
#define floor_log2(bits) (63 - __builtin_clzll(bits))

#ifdef ASAGA_BOUNDS_CHECKS
#define check_index(index, size) ((index) < 0 || (index) >= (size) ? __builtin_trap() : (void)0)
#else
#define check_index(index, size) ((void)0)
#endif

#endif
