/* The first facet whose front each ray meets, found in a tree of boxes with four children to a node.
 *
 * DIM is that of the facets' space. With ROUND, the facets are turned about the y-axis, and the rays have three
 * coordinates. A facet is DIM affine functions: the height above its plane, and its barycentric coordinates.
 */
#include <math.h>
#include <stdint.h>

#include "vectorised.h"

#define AXES (DIM + ROUND)
/* Facets overlap by this share of their size, so that no ray slips between two. rays.py has the same. */
#define OVERLAP 1e-7

typedef double Facet[DIM][DIM + 1];
typedef double Boxes[DIM][2][4];

typedef struct {
    const double *origin, *direction;
    double inverse[DIM];
    /* The square of the distance from the axis is a t² + 2 b t + c, and it is least at `nearest`. */
    double a, b, c, nearest;
} Ray;

INLINE double least(double x, double y) { return x < y ? x : y; }
INLINE double greatest(double x, double y) { return x > y ? x : y; }

INLINE double affine(const double *function, const double *point) {
    double sum = function[DIM];
    for (int axis = 0; axis < DIM; axis++) sum += function[axis] * point[axis];
    return sum;
}

INLINE double squared_radius(const Ray *ray, double t) { return (ray->a * t + 2 * ray->b) * t + ray->c; }

/* No later than where the ray enters each of four boxes; infinite if it misses one before `limit`. */
INLINE void enter(const Ray *ray, const Boxes boxes, double limit, double *restrict entries) {
    double exits[4];
    for (int k = 0; k < 4; k++) entries[k] = 0, exits[k] = limit;
    for (int axis = ROUND; axis < DIM; axis++) {
        int backwards = ray->inverse[axis] < 0;
        const double *near = boxes[axis][backwards], *far = boxes[axis][!backwards];
#pragma GCC unroll 1
        for (int k = 0; k < 4; k++) {
            entries[k] = greatest(entries[k], (near[k] - ray->origin[axis]) * ray->inverse[axis]);
            exits[k] = least(exits[k], (far[k] - ray->origin[axis]) * ray->inverse[axis]);
        }
    }
#pragma GCC unroll 1
    for (int k = 0; k < 4; k++) {
        int meets = entries[k] <= exits[k];
        if (ROUND) {
            double inner = greatest(boxes[0][0][k], 0), outer = boxes[0][1][k];
            double closest = squared_radius(ray, least(greatest(ray->nearest, entries[k]), exits[k]));
            double farthest = greatest(squared_radius(ray, entries[k]), squared_radius(ray, exits[k]));
            meets &= (closest <= outer * outer) & (farthest >= inner * inner);
        }
        entries[k] = meets ? entries[k] : INFINITY;
    }
}

INLINE int covers(const Facet facet, const double *point) {
    double sum = 0;
    for (int row = 1; row < DIM; row++) {
        double share = affine(facet[row], point);
        if (!(share >= -OVERLAP)) return 0;
        sum += share;
    }
    return sum <= 1 + OVERLAP;
}

/* The distance to the facet's front if that is below `limit`, and else `limit`. */
INLINE double meet(const Ray *ray, const Facet facet, double slack, double limit) {
    const double *normal = facet[0];
    double point[DIM];
#if ROUND
    /* On the cone, normal[0] r = w0 + w1 t. The discriminant of the square is factored, as a flat ring's vanishes. */
    double w0 = -normal[2] - normal[1] * ray->origin[1], w1 = -normal[1] * ray->direction[1];
    double n2 = normal[0] * normal[0], half = n2 * ray->b - w0 * w1;
    double rest = n2 * (ray->b * ray->b - ray->a * ray->c) + ray->a * w0 * w0 - 2 * ray->b * w0 * w1 + ray->c * w1 * w1;
    if (rest < 0 && n2 > 0) return limit;
    double q = -half - copysign(sqrt(n2 * fabs(rest)), half);
    double roots[2] = {q / (n2 * ray->a - w1 * w1), (n2 * ray->c - w0 * w0) / q};
    for (int k = 0; k < 2; k++) {
        double t = roots[k];
        if (!(t > -slack && t < limit)) continue;
        point[0] = sqrt(fabs(squared_radius(ray, t)));
        point[1] = ray->origin[1] + t * ray->direction[1];
        int faces = normal[0] * (ray->a * t + ray->b) < w1 * point[0];
        if (faces && fabs(affine(normal, point)) <= slack && covers(facet, point)) limit = t;
    }
    return limit;
#else
    double approach = 0;
    for (int axis = 0; axis < DIM; axis++) approach -= normal[axis] * ray->direction[axis];
    if (approach <= 0) return limit;
    double t = affine(normal, ray->origin) / approach;
    if (!(t > -slack && t < limit)) return limit;
    for (int axis = 0; axis < DIM; axis++) point[axis] = ray->origin[axis] + t * ray->direction[axis];
    return covers(facet, point) ? t : limit;
#endif
}

/* The children of node i are 4 i + 1 to 4 i + 4. Those from `inner` on are leaves, with `width` facets each.
 * `lengths` are the slack that rounding needs, and the reach beyond which there is nothing. */
VECTORISED void trace(intptr_t count, const double *origins, const double *directions, intptr_t inner, intptr_t width,
                      const Boxes *boxes, const Facet *facets, const double *lengths, int64_t *hits, double *distances) {
    for (intptr_t index = 0; index < count; index++) {
        Ray ray = {.origin = origins + AXES * index, .direction = directions + AXES * index};
        const double *o = ray.origin, *d = ray.direction;
        for (int axis = 0; axis < DIM; axis++) ray.inverse[axis] = 1 / (d[axis] == 0 ? 1e-100 : d[axis]);
#if ROUND
        ray.a = d[0] * d[0] + d[2] * d[2], ray.b = o[0] * d[0] + o[2] * d[2], ray.c = o[0] * o[0] + o[2] * o[2];
        ray.nearest = -ray.b / greatest(ray.a, 1e-100);
#else
        (void)o;
#endif
        struct { intptr_t node; double entry; } stack[64];
        stack[0].node = 0, stack[0].entry = 0;
        double limit = lengths[1];
        int64_t hit = -1;
        for (int size = 1; size;) {
            intptr_t node = stack[--size].node;
            if (stack[size].entry > limit) continue;
            if (node >= inner) {
                for (intptr_t facet = (node - inner) * width, end = facet + width; facet < end; facet++) {
                    double t = meet(&ray, facets[facet], lengths[0], limit);
                    if (t < limit) limit = t, hit = facet;
                }
                continue;
            }
            double entries[4];
            enter(&ray, boxes[node], limit, entries);
            /* The nearest child ends up on top. */
            for (int k = 0, first = size; k < 4; k++) {
                if (entries[k] == INFINITY) continue;
                int place = size++;
                for (; place > first && stack[place - 1].entry < entries[k]; place--) stack[place] = stack[place - 1];
                stack[place].node = 4 * node + 1 + k, stack[place].entry = entries[k];
            }
        }
        hits[index] = hit, distances[index] = limit;
    }
}
