/* Products of small dense blocks, a tile of 4 x 12 sums at a time in registers.
 *
 * BLAS would copy each block again first, which is most of its time when one side is narrow.
 */
#ifndef ASAGA_TILES_H
#define ASAGA_TILES_H
#include "lanes.h"

/* Cell (i, k) of a left factor is at cells[i * down + k * across], so it may be a transpose. */
typedef struct {
    const double *cells;
    int64_t down, across;
} Left;

LANES_INLINE void add_tile(double *out, int64_t out_stride, Left left, const double *right,
                           int64_t right_stride, int64_t depth, const int n_lanes) {
    Lanes sums[4][3];
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < n_lanes; j++) sums[i][j] = lanes_all(0.0);
    for (int64_t k = 0; k < depth; k++, left.cells += left.across, right += right_stride)
        for (int i = 0; i < 4; i++)
            for (int j = 0; j < n_lanes; j++)
                sums[i][j] += left.cells[i * left.down] * lanes_load(right + 4 * j);
    for (int i = 0; i < 4; i++, out += out_stride)
        for (int j = 0; j < n_lanes; j++)
            lanes_store(out + 4 * j, lanes_load(out + 4 * j) + sums[i][j]);
}

/* out += left (height x depth) right (depth x width); height and width are multiples of 4.
 * With `lower`, tiles that lie wholly above the diagonal are left out. */
static void add_product(double *out, int64_t out_stride, Left left, const double *right,
                        int64_t right_stride, int64_t height, int64_t width, int64_t depth,
                        int lower) {
    for (int64_t j = 0, step; j < width; j += step) {
        /* A tile of one lane waits for its own sums, so 16 columns go as 8 + 8. */
        step = width - j == 16 ? 8 : width - j < 12 ? width - j : 12;
        for (int64_t i = lower ? j : 0; i < height; i += 4) {
            Left rows = {left.cells + i * left.down, left.down, left.across};
            double *tile = out + i * out_stride + j;
            if (step == 12) add_tile(tile, out_stride, rows, right + j, right_stride, depth, 3);
            else if (step == 8) add_tile(tile, out_stride, rows, right + j, right_stride, depth, 2);
            else add_tile(tile, out_stride, rows, right + j, right_stride, depth, 1);
        }
    }
}

#endif
