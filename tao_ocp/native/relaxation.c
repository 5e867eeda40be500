/* Symmetric successive over-relaxation, four rows side by side. relaxation.py describes the order and the slices. */
#include <stdint.h>

#include "vectorised.h"

typedef float FourFloats __attribute__((vector_size(16), aligned(4), may_alias));

/* One column of a slice: an entry of each of its four rows. */
typedef struct {
    int32_t columns[4];
    FourFloats entries;
} Column;

/* A strict triangle of the matrix. The columns of slice i are those from starts[i] to starts[i + 1]. */
typedef struct {
    const int32_t *starts;
    Column *columns;
} Triangle;

/* Give each row the first stage after those of the earlier rows of its block that it is coupled to, either way.
   The stages start at zero. */
void schedule(intptr_t rows, intptr_t block, const int32_t *starts, const int32_t *columns, int32_t *stages) {
    for (intptr_t row = 0; row < rows; row++) {
        intptr_t first = row - row % block;
        for (int32_t k = starts[row]; k < starts[row + 1]; k++)
            if (columns[k] >= first && columns[k] < row && stages[row] <= stages[columns[k]])
                stages[row] = stages[columns[k]] + 1;
        for (int32_t k = starts[row]; k < starts[row + 1]; k++)
            if (columns[k] > row && columns[k] < first + block && stages[columns[k]] <= stages[row])
                stages[columns[k]] = stages[row] + 1;
    }
}

/* The lengths of the rows in the lower triangle and in the upper, by place. Both start at zero. */
void count(intptr_t rows, const int32_t *starts, const int32_t *columns, const int32_t *places, int32_t *lower,
           int32_t *upper) {
    for (intptr_t row = 0; row < rows; row++)
        for (int32_t k = starts[row]; k < starts[row + 1]; k++) {
            lower[places[row]] += places[columns[k]] < places[row];
            upper[places[row]] += places[columns[k]] > places[row];
        }
}

/* Copy the entries into the two triangles, whose padding is zero. They are scaled from the `left` and the `right`. */
void fill(intptr_t rows, const int32_t *starts, const int32_t *columns, const double *entries, const double *left,
          const double *right, const int32_t *places, const Triangle *triangles) {
    for (intptr_t row = 0; row < rows; row++) {
        int32_t place = places[row];
        int32_t next[2] = {triangles[0].starts[place / 4], triangles[1].starts[place / 4]};
        for (int32_t k = starts[row]; k < starts[row + 1]; k++) {
            if (columns[k] == row) continue;
            int side = places[columns[k]] > place;
            Column *column = triangles[side].columns + next[side]++;
            column->columns[place % 4] = places[columns[k]];
            column->entries[place % 4] = entries[k] * (left[row] * right[columns[k]]);
        }
    }
}

INLINE void subtract_product(Four *sum, Triangle triangle, intptr_t slice, const double *x) {
    for (int32_t k = triangle.starts[slice]; k < triangle.starts[slice + 1]; k++) {
        const int32_t *at = triangle.columns[k].columns;
        FourFloats a = triangle.columns[k].entries;
        *sum -= (Four){a[0], a[1], a[2], a[3]} * (Four){x[at[0]], x[at[1]], x[at[2]], x[at[3]]};
    }
}

/* A sweep forwards and one backwards for (L + I + U) x = b. It leaves b - U x - x in `rest`.

   If x is not `known`, it starts at zero. */
VECTORISED void relax(intptr_t slices, const Triangle *triangles, const double *factor, intptr_t known, const Four *b,
                      Four *x, Four *rest) {
    double omega = *factor;
    for (intptr_t slice = 0; slice < slices; slice++) {
        Four sum = b[slice];
        subtract_product(&sum, triangles[0], slice, (double *)x);
        rest[slice] = sum;
        if (known) subtract_product(&sum, triangles[1], slice, (double *)x);
        x[slice] = known ? (1 - omega) * x[slice] + omega * sum : omega * sum;
    }
    for (intptr_t slice = slices - 1; slice >= 0; slice--) {
        Four upper = {0};
        subtract_product(&upper, triangles[1], slice, (double *)x);
        x[slice] = (1 - omega) * x[slice] + omega * (rest[slice] + upper);
        rest[slice] = b[slice] + upper - x[slice];
    }
}

/* Make the `rest` that `relax` has left the residual. */
VECTORISED void complete(intptr_t slices, const Triangle *triangles, const double *x, Four *rest) {
    for (intptr_t slice = 0; slice < slices; slice++) {
        Four sum = rest[slice];
        subtract_product(&sum, triangles[0], slice, x);
        rest[slice] = sum;
    }
}

/* Scaled values go from the rows to their places, or are `added` to those there. */
void to_places(intptr_t rows, const int32_t *places, const double *scales, const double *values, intptr_t added,
               double *placed) {
    for (intptr_t row = 0; row < rows; row++)
        placed[places[row]] = (added ? placed[places[row]] : 0) + scales[row] * values[row];
}

void to_rows(intptr_t rows, const int32_t *places, const double *scales, const double *placed, double *values) {
    for (intptr_t row = 0; row < rows; row++) values[row] = scales[row] * placed[places[row]];
}
