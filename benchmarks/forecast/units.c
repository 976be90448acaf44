/* What it costs two threads to share something. Each function returns seconds. */
#include <omp.h>
#include <stdint.h>
#include <unistd.h>

enum { WORDS_PER_LINE = 8, SCATTER = 1237 /* odd, so that it permutes a power of two */ };

/* A line that two threads write in turn, for each of its moves. */
double waited_transfer(int moves) {
    static _Alignas(128) int64_t turn;
    turn = 0;
    double start = omp_get_wtime();
#pragma omp parallel num_threads(2)
    for (int64_t mine = omp_get_thread_num(); mine < moves; mine += omp_get_num_threads()) {
        while (__atomic_load_n(&turn, __ATOMIC_ACQUIRE) != mine) continue;
        __atomic_store_n(&turn, mine + 1, __ATOMIC_RELEASE);
    }
    return (omp_get_wtime() - start) / moves;
}

/* Adding to scattered lines that do not wait for each other, for each line. With `swap`, the other
 * thread wrote them last. `cells` has 2 x n_lines lines. */
double scattered_write(int64_t *cells, int n_lines, int turns, int swap) {
    double start = omp_get_wtime();
#pragma omp parallel num_threads(2)
    for (int turn = 0; turn < turns; turn++) {
        int64_t *own = cells + ((omp_get_thread_num() + swap * turn) & 1) * n_lines * WORDS_PER_LINE;
        for (int line = 0; line < n_lines; line++)
            own[(line * SCATTER & (n_lines - 1)) * WORDS_PER_LINE] += 1;
#pragma omp barrier
    }
    return (omp_get_wtime() - start) / turns / n_lines;
}

double barrier(int count) {
    double start = omp_get_wtime();
#pragma omp parallel num_threads(2)
    for (int turn = 0; turn < count; turn++) {
#pragma omp barrier
    }
    return (omp_get_wtime() - start) / count;
}

/* From the start of a region until its thread number `who` runs, after the other fell asleep. */
double waking(int who) {
    double began[2] = {0, 0};
    usleep(1000);
    double start = omp_get_wtime();
#pragma omp parallel num_threads(2)
    began[omp_get_thread_num()] = omp_get_wtime();
    return began[who] - start;
}

/* Reading an array, for each byte. The result is stored, or the loop would be optimised away. */
double streamed_byte(int64_t *cells, int64_t size, int n_threads) {
    int64_t total = 0;
    double start = omp_get_wtime();
#pragma omp parallel for num_threads(n_threads) reduction(^ : total)
    for (int64_t at = 0; at < size; at++) total ^= cells[at];
    cells[0] = total;
    return (omp_get_wtime() - start) / size / sizeof *cells;
}
