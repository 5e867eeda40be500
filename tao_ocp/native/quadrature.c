/* Nodal functions at quadrature points, and back. CORNERS and POINTS are fixed at compile time, so the loops unroll.
 * `shapes` holds the shape functions as (CORNERS, POINTS); arrays over the points are (cells, POINTS).
 */
#include <stdint.h>
#include <string.h>

typedef double Shapes[CORNERS][POINTS];

static inline void at_points(Shapes shapes, const int32_t *corners, const double *nodal, double *values) {
    for (int q = 0; q < POINTS; q++) values[q] = shapes[0][q] * nodal[corners[0]];
    for (int v = 1; v < CORNERS; v++) {
        double value = nodal[corners[v]];
        for (int q = 0; q < POINTS; q++) values[q] += shapes[v][q] * value;
    }
}

static inline void to_corners(Shapes shapes, const int32_t *corners, const double *weighted, double *load) {
    double sums[CORNERS];
    for (int v = 0; v < CORNERS; v++) sums[v] = shapes[v][0] * weighted[0];
    for (int q = 1; q < POINTS; q++)
        for (int v = 0; v < CORNERS; v++) sums[v] += shapes[v][q] * weighted[q];
    for (int v = 0; v < CORNERS; v++) load[corners[v]] += sums[v];
}

void interpolate(int64_t cells, const int32_t *corners, const double *table, const double *restrict nodal,
                 double *restrict values) {
    Shapes shapes;
    memcpy(shapes, table, sizeof shapes);
    for (int64_t c = 0; c < cells; c++) at_points(shapes, corners + c * CORNERS, nodal, values + c * POINTS);
}

/* load += ∫ values φ. */
void add_load(int64_t cells, const int32_t *corners, const double *table, const double *restrict weights,
              const double *restrict values, double *restrict load) {
    Shapes shapes;
    memcpy(shapes, table, sizeof shapes);
    for (int64_t c = 0; c < cells; c++) {
        double weighted[POINTS];
        for (int q = 0; q < POINTS; q++) weighted[q] = weights[c * POINTS + q] * values[c * POINTS + q];
        to_corners(shapes, corners + c * CORNERS, weighted, load);
    }
}

/* load += ∫ values nodal φ. */
void add_product(int64_t cells, const int32_t *corners, const double *table, const double *restrict weights,
                 const double *restrict values, const double *restrict nodal, double *restrict load) {
    Shapes shapes;
    memcpy(shapes, table, sizeof shapes);
    for (int64_t c = 0; c < cells; c++) {
        double weighted[POINTS];
        at_points(shapes, corners + c * CORNERS, nodal, weighted);
        for (int q = 0; q < POINTS; q++) weighted[q] *= weights[c * POINTS + q] * values[c * POINTS + q];
        to_corners(shapes, corners + c * CORNERS, weighted, load);
    }
}
