/* What differs between builds: OpenMP, the CPU, and the sanitizer's index checks. */
#ifndef ASAGA_PLATFORM_H
#define ASAGA_PLATFORM_H

#ifdef _OPENMP
#include <omp.h>
#define OPENMP_VERSION _OPENMP
#define openmp_threads() omp_get_max_threads()
#else
#define OPENMP_VERSION 0
#define openmp_threads() 1
#endif

/* GNU OpenMP's child of a fork waits for ever for threads that it does not have, unless
 * they were released first. LLVM's restarts itself, but not reliably unless it was shut down. */
#if defined(_OPENMP) && (defined(__clang__) || __GNUC__ >= 9)
#define openmp_release() omp_pause_resource_all(omp_pause_hard)
#else
#define openmp_release() 0
#endif

#ifdef __x86_64__
#define cpu_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define cpu_has_avx2() 0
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
