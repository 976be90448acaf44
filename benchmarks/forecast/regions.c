/* Preloaded, this stands between the kernels and GNU OpenMP. It counts and times the parallel
 * regions, and runs them on at most `most_threads`, so that few threads can run the plan of many.
 * With a `solo_team`, it runs only the part of thread `solo_thread` of a team of that size. */
#include <dlfcn.h>
#include <time.h>

/* The kernels have idle threads spin for about this long before they sleep. */
#define SPIN_SECONDS(cores) (50e-6 * (cores > 8 ? cores / 8.0 : 1))

unsigned most_threads = 1 << 30, solo_team, solo_thread;
struct {
    double seconds;  /* in regions that asked for several threads */
    double span;     /* the same, each over the threads that it asked for */
    double wakings;  /* regions that would find the threads asleep */
    double barriers; /* with the start and the end of each region */
} totals;

static __thread int is_counting;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void *from_runtime(const char *name) { return dlsym(dlopen("libgomp.so.1", RTLD_NOW), name); }

void GOMP_parallel(void (*body)(void *), void *data, unsigned asked, unsigned flags) {
    static void (*run)(void (*)(void *), void *, unsigned, unsigned);
    static double last_end;
    if (!run) run = from_runtime("GOMP_parallel");
    if (asked <= 1) return run(body, data, asked, flags);
    double start = now();
    totals.wakings += start - last_end > SPIN_SECONDS(asked);
    is_counting = 1;
    if (solo_team)
        body(data);
    else
        run(body, data, asked < most_threads ? asked : most_threads, flags);
    is_counting = 0;
    last_end = now();
    totals.seconds += last_end - start;
    totals.span += (last_end - start) / asked;
    totals.barriers += 2;
}

void GOMP_barrier(void) {
    static void (*wait)(void);
    if (!wait) wait = from_runtime("GOMP_barrier");
    if (is_counting) totals.barriers += 1;
    if (!(is_counting && solo_team)) wait();
}

int omp_get_thread_num(void) {
    static int (*get)(void);
    if (!get) get = from_runtime("omp_get_thread_num");
    return is_counting && solo_team ? (int)solo_thread : get();
}

int omp_get_num_threads(void) {
    static int (*get)(void);
    if (!get) get = from_runtime("omp_get_num_threads");
    return is_counting && solo_team ? (int)solo_team : get();
}
