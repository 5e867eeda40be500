/* Nodal functions at quadrature points, and back. CORNERS and POINTS are fixed at compile time, so the loops unroll.
 * Arrays over the points are (cells, POINTS). A table holds shape functions or one of their derivatives, by point and
 * corner. Its kind says whether all cells share it, or each has its own: for every point, or once for all of them.
 * Four cells go through a loop side by side, so there must be four at least. The last four may overlap those before.
 */
#include <stdint.h>

#include "vectorised.h"

enum { SHARED, BY_POINT, BY_CELL };

typedef struct { intptr_t kind; const double *entries; } Table;
typedef struct { const double *values; Table test, trial; } Product;

#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define EACH_FOUR(cell, done) \
    for (int64_t done = 0, cell; cell = done < cells - 4 ? done : cells - 4, done < cells; done += 4)

INLINE void transpose(const double *from, int from_stride, double *to, int to_stride) {
    Four rows[4], mixed[4];
    EACH(i, 4) rows[i] = *(const Four *)(from + i * from_stride);
    EACH(i, 2) {
        Four a = rows[2 * i], b = rows[2 * i + 1];
        mixed[i] = (Four){a[0], b[0], a[2], b[2]}, mixed[2 + i] = (Four){a[1], b[1], a[3], b[3]};
    }
    EACH(i, 2) {
        Four a = mixed[2 * i], b = mixed[2 * i + 1];
        *(Four *)(to + i * to_stride) = (Four){a[0], a[1], b[0], b[1]};
        *(Four *)(to + (2 + i) * to_stride) = (Four){a[2], a[3], b[2], b[3]};
    }
}

/* Numbers of four cells that lie `stride` apart, side by side. */
INLINE void take(const double *first, int stride, int count, Four *restrict out) {
    EACH(j, count / 4) transpose(first + 4 * j, stride, (double *)(out + 4 * j), 4);
    EACH(j, count % 4) {
        const double *own = first + count / 4 * 4 + j;
        out[count / 4 * 4 + j] = (Four){own[0], own[stride], own[2 * stride], own[3 * stride]};
    }
}

INLINE void put(const Four *values, int count, double *restrict first, int stride) {
    EACH(j, count / 4) transpose((const double *)(values + 4 * j), 4, first + 4 * j, stride);
    EACH(j, count % 4) EACH(i, 4) first[i * stride + count / 4 * 4 + j] = values[count / 4 * 4 + j][i];
}

INLINE void gather(const int32_t *corners, const double *nodal, Four *own) {
    EACH(v, CORNERS) {
        const int32_t *node = corners + v;
        own[v] = (Four){nodal[node[0]], nodal[node[CORNERS]], nodal[node[2 * CORNERS]], nodal[node[3 * CORNERS]]};
    }
}

INLINE void scatter(const int32_t *corners, int skipped, const Four *sums, double *restrict load) {
    EACH(i, 4) if (i >= skipped) EACH(v, CORNERS) load[corners[i * CORNERS + v]] += sums[v][i];
}

INLINE void at_points(Table table, int64_t cell, const Four *own, Four *restrict values) {
    Four row[CORNERS], sum;
    if (table.kind == BY_CELL) {
        take(table.entries + cell * CORNERS, CORNERS, CORNERS, row);
        sum = (Four){0};
        EACH(v, CORNERS) sum += row[v] * own[v];
        EACH(q, POINTS) values[q] = sum;
    } else if (table.kind == BY_POINT) {
        const double *first = table.entries + cell * POINTS * CORNERS;
        for (int q = 0; q < POINTS; values[q++] = sum) {
            take(first + q * CORNERS, POINTS * CORNERS, CORNERS, row);
            sum = (Four){0};
            EACH(v, CORNERS) sum += row[v] * own[v];
        }
    } else {
        for (int q = 0; q < POINTS; values[q++] = sum) {
            sum = (Four){0};
            EACH(v, CORNERS) sum += table.entries[q * CORNERS + v] * own[v];
        }
    }
}

INLINE void to_corners(Table table, int64_t cell, const Four *weighted, Four *restrict sums) {
    Four row[CORNERS], sum = {0};
    if (table.kind == BY_CELL) {
        take(table.entries + cell * CORNERS, CORNERS, CORNERS, row);
        EACH(q, POINTS) sum += weighted[q];
        EACH(v, CORNERS) sums[v] += row[v] * sum;
    } else if (table.kind == BY_POINT) {
        const double *first = table.entries + cell * POINTS * CORNERS;
        for (int q = 0; q < POINTS; q++) {
            take(first + q * CORNERS, POINTS * CORNERS, CORNERS, row);
            EACH(v, CORNERS) sums[v] += row[v] * weighted[q];
        }
    } else {
        for (int q = 0; q < POINTS; q++) EACH(v, CORNERS) sums[v] += table.entries[q * CORNERS + v] * weighted[q];
    }
}

INLINE void weigh(const double *weights, const double *values, int64_t cell, Four *restrict weighted) {
    const Four *first = (const Four *)(weights + cell * POINTS), *second = (const Four *)(values + cell * POINTS);
    Four products[POINTS];
    EACH(j, POINTS) products[j] = first[j] * second[j];
    take((const double *)products, POINTS, POINTS, weighted);
}

INLINE void add_product(const Product *product, int64_t cell, const Four *weighted, const Four *own, Four *sums) {
    Four values[POINTS];
    at_points(product->trial, cell, own, values);
    EACH(q, POINTS) values[q] *= weighted[q];
    to_corners(product->test, cell, values, sums);
}

VECTORISED void interpolate(intptr_t cells, const int32_t *corners, intptr_t kind, const double *table, const double *nodal,
                            double *restrict out) {
    EACH_FOUR(cell, done) {
        Four own[CORNERS], values[POINTS];
        gather(corners + cell * CORNERS, nodal, own);
        at_points((Table){kind, table}, cell, own, values);
        put(values, POINTS, out + cell * POINTS, POINTS);
    }
}

/* load += ∫ values φ. */
VECTORISED void add_load(intptr_t cells, const int32_t *corners, intptr_t kind, const double *table, const double *weights,
                         const double *values, double *restrict load) {
    EACH_FOUR(cell, done) {
        Four weighted[POINTS], sums[CORNERS];
        EACH(v, CORNERS) sums[v] = (Four){0};
        weigh(weights, values, cell, weighted);
        to_corners((Table){kind, table}, cell, weighted, sums);
        scatter(corners + cell * CORNERS, done - cell, sums, load);
    }
}

/* load += Σ ∫ values nodal φ. */
VECTORISED void add_products(intptr_t cells, const int32_t *corners, intptr_t count, const Product *products,
                             const double *weights, const double *nodal, double *restrict load) {
    EACH_FOUR(cell, done) {
        Four own[CORNERS], weighted[POINTS], sums[CORNERS];
        EACH(v, CORNERS) sums[v] = (Four){0};
        gather(corners + cell * CORNERS, nodal, own);
        for (const Product *product = products; product < products + count; product++) {
            weigh(weights, product->values, cell, weighted);
            add_product(product, cell, weighted, own, sums);
        }
        scatter(corners + cell * CORNERS, done - cell, sums, load);
    }
}

/* The same as a matrix for each cell, by the corners of φ and of the nodal function. */
VECTORISED void element_matrices(intptr_t cells, intptr_t count, const Product *products, const double *weights,
                                 double *restrict out) {
    Four units[CORNERS][CORNERS] = {{{0}}};
    EACH(v, CORNERS) units[v][v] += 1;
    EACH_FOUR(cell, done) {
        Four weighted[POINTS], rows[CORNERS][CORNERS] = {{{0}}};
        for (const Product *product = products; product < products + count; product++) {
            weigh(weights, product->values, cell, weighted);
            Product mirrored = {product->values, product->trial, product->test};
            for (int v = 0; v < CORNERS; v++) add_product(&mirrored, cell, weighted, units[v], rows[v]);
        }
        for (int v = 0; v < CORNERS; v++) put(rows[v], CORNERS, out + (cell * CORNERS + v) * CORNERS, CORNERS * CORNERS);
    }
}
