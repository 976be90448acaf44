/* What it costs two threads to share something. Each function returns seconds. */
#include <omp.h>
#include <stdint.h>
#include <unistd.h>

enum { WORDS_PER_LINE = 8, ROW = 16, SCATTER = 1237 /* odd, so that it permutes a power of two */ };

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

/* As in a published step: prefetching the next row's scattered lines, and reading this row's and
 * adding to them atomically, for each line. With `share`, both threads use the same lines, and so
 * find half of them with the other. */
double atomic_rows(int64_t *cells, int n_lines, int n_rows, int share) {
    double start = omp_get_wtime();
#pragma omp parallel num_threads(2)
    {
        int64_t *own = cells + !share * omp_get_thread_num() * n_lines * WORDS_PER_LINE;
        int64_t *rows[2][ROW];
        uint64_t state = 1 + omp_get_thread_num();
        for (int count = 0; count <= n_rows; count++) {
            int64_t **next = rows[count & 1], **row = rows[~count & 1], total = 0;
            for (int at = 0; at < ROW; at++) {
                state = state * 6364136223846793005u + 1;
                next[at] = own + (state >> 40 & (n_lines - 1)) * WORDS_PER_LINE;
                __builtin_prefetch(next[at], 1);
            }
            for (int at = 0; count && at < ROW; at++)
                total ^= __atomic_load_n(row[at], __ATOMIC_RELAXED);
            for (int at = 0; count && at < ROW; at++)
                __atomic_fetch_add(row[at], total & 1, __ATOMIC_RELAXED);
        }
    }
    return (omp_get_wtime() - start) / n_rows / ROW;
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
