/* Nodal functions at quadrature points, and back. CORNERS and POINTS are fixed at compile time, so the loops unroll.
 * Arrays over the points are (cells, POINTS). A table holds shape functions or one of their derivatives, by point and
 * corner. Its kind says whether all cells share it, or each has its own: for every point, or once for all of them.
 */
#include <stdint.h>
#include <string.h>

#include "vectorised.h"

enum { SHARED, BY_POINT, BY_CELL };

#define FOR_EACH_KIND(kind, statement)                                \
    if (kind == SHARED) { enum { kind = SHARED }; statement; }        \
    else if (kind == BY_POINT) { enum { kind = BY_POINT }; statement; } \
    else { enum { kind = BY_CELL }; statement; }

INLINE const double *row_of(int kind, const double *table, int64_t cell, int q) {
    return table + CORNERS * (kind == SHARED ? q : kind == BY_POINT ? cell * POINTS + q : cell);
}

INLINE void at_points(int kind, const double *table, int64_t cell, const int32_t *corners, const double *nodal,
                      double *restrict values) {
    double own[CORNERS];
    for (int v = 0; v < CORNERS; v++) own[v] = nodal[corners[cell * CORNERS + v]];
    for (int q = 0; q < POINTS; q++) {
        const double *row = row_of(kind, table, cell, q);
        double sum = row[0] * own[0];
        for (int v = 1; v < CORNERS; v++) sum += row[v] * own[v];
        values[q] = sum;
    }
}

INLINE void to_corners(int kind, const double *table, int64_t cell, const int32_t *corners, double *weighted,
                       double *restrict load) {
    double sums[CORNERS];
    for (int q = 1; kind == BY_CELL && q < POINTS; q++) weighted[0] += weighted[q];
    for (int v = 0; v < CORNERS; v++) sums[v] = row_of(kind, table, cell, 0)[v] * weighted[0];
    for (int q = 1; kind != BY_CELL && q < POINTS; q++)
        for (int v = 0; v < CORNERS; v++) sums[v] += row_of(kind, table, cell, q)[v] * weighted[q];
    for (int v = 0; v < CORNERS; v++) load[corners[cell * CORNERS + v]] += sums[v];
}

VECTORISED void interpolate(int64_t cells, const int32_t *restrict corners, int kind, const double *restrict table,
                            const double *restrict nodal, double *restrict values) {
    FOR_EACH_KIND(kind, for (int64_t c = 0; c < cells; c++) at_points(kind, table, c, corners, nodal, values + c * POINTS))
}

/* load += ∫ values φ. */
VECTORISED void add_load(int64_t cells, const int32_t *restrict corners, int kind, const double *restrict table,
                         const double *restrict weights, const double *restrict values, double *restrict load) {
    FOR_EACH_KIND(kind, for (int64_t c = 0; c < cells; c++) {
        double weighted[POINTS];
        for (int q = 0; q < POINTS; q++) weighted[q] = weights[c * POINTS + q] * values[c * POINTS + q];
        to_corners(kind, table, c, corners, weighted, load);
    })
}

/* load += ∫ values nodal φ, with a table for φ and one for `nodal`. */
VECTORISED void add_product(int64_t cells, const int32_t *restrict corners, int test, const double *restrict tests,
                            int trial, const double *restrict trials, const double *restrict weights,
                            const double *restrict values, const double *restrict nodal, double *restrict load) {
    FOR_EACH_KIND(test, FOR_EACH_KIND(trial, for (int64_t c = 0; c < cells; c++) {
        double weighted[POINTS];
        at_points(trial, trials, c, corners, nodal, weighted);
        for (int q = 0; q < POINTS; q++) weighted[q] *= weights[c * POINTS + q] * values[c * POINTS + q];
        to_corners(test, tests, c, corners, weighted, load);
    }))
}
