/* A multifrontal factorisation without pivoting, for a matrix whose pattern is that of a mesh.
 *
 * The nodes are dissected by planes. Each separator is a front: a dense matrix over its own nodes and its rim, which
 * are the later nodes that they touch. Fronts are made of 4 x 4 tiles, and their triangular factors are kept inverted.
 * A solve is thus nothing but products of tiles with vectors, read from memory in order and with hardly any indices.
 * The last nodes may be kept out of the elimination; what it adds to their block is then handed back.
 * If ROUGH, the finished factors are rounded to single precision, which halves what a solve has to read.
 */
#include <float.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "vectorised.h"

#define LEAF 16

typedef struct { Four column[4]; } Tile;
#if ROUGH
typedef struct { float __attribute__((vector_size(16))) column[4]; } Stored;
#else
typedef Tile Stored;
#endif

typedef struct {
    int first, own;  /* in `order` */
    int place;       /* of its first node in the work vector, where each front starts a new tile */
    int *rim, rims;  /* places, rising */
    int children[2];
    int64_t offset;  /* of its tiles in the factors */
    Tile *dense;
} Front;

typedef struct {
    int nodes, kept, dim, count, capacity, places, widest, symmetric;
    const int *starts, *columns;
    const double *points;
    int *order, *place, *mark;
    double *work, *keys;
    double unit;  /* of the matrix, by which D⁻¹ is multiplied to stay in the range of single precision */
    Front *fronts;
    int64_t tiles;
    Stored *lower, *upper;
} Tree;

INLINE int tiles_for(int count) { return (count + 3) / 4; }

/* Analysis */

static double median(double *keys, int count) {
    int low = 0, high = count - 1, middle = count / 2;
    while (low < high) {
        double pivot = keys[middle];
        int i = low, j = high;
        while (i <= j) {
            while (keys[i] < pivot) i++;
            while (keys[j] > pivot) j--;
            if (i <= j) {
                double swapped = keys[i];
                keys[i++] = keys[j], keys[j--] = swapped;
            }
        }
        if (j < middle) low = i;
        if (middle < i) high = j;
    }
    return keys[middle];
}

enum { OUTSIDE, BEFORE, BEYOND, BETWEEN };

/* Marks the nodes by a plane across this axis, and counts them. Where too many lie in the plane, their order cuts. */
static void cut(Tree *tree, const int *nodes, int count, int axis, int sizes[4]) {
    const double *along = tree->points + axis;
    for (int i = 0; i < count; i++) tree->keys[i] = along[(int64_t)nodes[i] * tree->dim];
    double plane = median(tree->keys, count);
    int before = 0;
    for (int i = 0; i < count; i++) before += tree->keys[i] < plane;
    int lacking = before < count / 4 ? count / 2 - before : 0;
    for (int i = 0; i < count; i++) {
        double key = along[(int64_t)nodes[i] * tree->dim];
        tree->mark[nodes[i]] = key < plane || (key == plane && lacking-- > 0) ? BEFORE : BEYOND;
    }
    memset(sizes, 0, 4 * sizeof *sizes);
    for (int i = 0; i < count; i++) {
        int *mark = tree->mark + nodes[i];
        for (int k = tree->starts[nodes[i]]; *mark == BEYOND && k < tree->starts[nodes[i] + 1]; k++)
            if (tree->mark[tree->columns[k]] == BEFORE) *mark = BETWEEN;
        sizes[*mark]++;
    }
}

static int add_front(Tree *tree, int first, int own, int left, int right) {
    if (tree->count == tree->capacity) {
        Front *more = realloc(tree->fronts, 2 * (tree->capacity + 8) * sizeof *more);
        if (!more) return tree->places = -1;
        tree->fronts = more, tree->capacity = 2 * (tree->capacity + 8);
    }
    if (tree->places < 0) return -1;
    tree->fronts[tree->count] = (Front){first, own, tree->places, NULL, 0, {left, right}, 0, NULL};
    for (int i = 0; i < own; i++) tree->place[tree->order[first + i]] = tree->places + i;
    tree->places += 4 * tiles_for(own);
    return tree->count++;
}

/* Returns the number of the front that ends this part of `order`, or -1 for none. */
static int dissect(Tree *tree, int first, int count) {
    if (count <= LEAF) return count ? add_front(tree, first, count, -1, -1) : -1;
    int *nodes = tree->order + first, sizes[4], best = 0, least = count + 1;
    for (int axis = 0; axis < tree->dim; axis++) {
        cut(tree, nodes, count, axis, sizes);
        if (sizes[BETWEEN] <= least) best = axis, least = sizes[BETWEEN];
    }
    if (best != tree->dim - 1) cut(tree, nodes, count, best, sizes);
    int *sorted = (int *)tree->keys, next[4] = {0, 0, sizes[BEFORE], sizes[BEFORE] + sizes[BEYOND]};
    for (int i = 0; i < count; i++) {
        int node = nodes[i];
        memcpy(sorted + next[tree->mark[node]]++, &node, sizeof node);
        tree->mark[node] = OUTSIDE;
    }
    memcpy(nodes, sorted, count * sizeof *nodes);
    int left = dissect(tree, first, sizes[BEFORE]), right = dissect(tree, first + sizes[BEFORE], sizes[BEYOND]);
    return add_front(tree, first + count - sizes[BETWEEN], sizes[BETWEEN], left, right);
}

static int rising(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

/* `seen` holds, for each place, the last front that found it. */
static int find_rim(Tree *tree, int number, int *seen, int *found) {
    Front *front = tree->fronts + number;
    int end = front->place + front->own, count = 0;
#define NOTE(place) if ((place) >= end && seen[place] != number + 1) seen[found[count++] = (place)] = number + 1
    for (const int *node = tree->order + front->first; node < tree->order + front->first + front->own; node++)
        for (int k = tree->starts[*node]; k < tree->starts[*node + 1]; k++) NOTE(tree->place[tree->columns[k]]);
    for (int side = 0; side < 2; side++)
        for (int i = 0; front->children[side] >= 0 && i < tree->fronts[front->children[side]].rims; i++)
            NOTE(tree->fronts[front->children[side]].rim[i]);
    qsort(found, count, sizeof *found, rising);
    if (!(front->rim = malloc((4 * tiles_for(count) + 1) * sizeof *found))) return 0;
    /* The rest of the last tile points to a spare place. */
    for (int i = 0; i < 4 * tiles_for(count); i++) front->rim[i] = i < count ? found[i] : tree->places;
    front->rims = count, front->offset = tree->tiles;
    int own = tiles_for(front->own), all = own + tiles_for(count);
    if (number < tree->count - 1) tree->tiles += (int64_t)own * all - (int64_t)own * (own - 1) / 2;
    if (all > tree->widest) tree->widest = all;
    return 1;
}

void release(Tree *tree) {
    for (int i = 0; i < tree->count; i++) free(tree->fronts[i].rim), free(tree->fronts[i].dense);
    free(tree->order), free(tree->place), free(tree->mark), free(tree->work), free(tree->keys), free(tree->fronts);
    free(tree->lower), free(tree->upper), free(tree);
}

/* The pattern must be symmetric, and outlive the tree. The last front holds the kept nodes. NULL: out of memory. */
Tree *analyse(int nodes, int kept, const int *starts, const int *columns, int dim, const double *points) {
    Tree *tree = calloc(1, sizeof *tree);
    if (!tree) return NULL;
    *tree = (Tree){.nodes = nodes, .kept = kept, .dim = dim, .starts = starts, .columns = columns, .points = points};
    tree->order = malloc((nodes + 1) * sizeof(int)), tree->place = malloc((nodes + 1) * sizeof(int));
    tree->mark = calloc(nodes + 1, sizeof(int)), tree->keys = malloc((nodes + 1) * sizeof(double));
    int sound = tree->order && tree->place && tree->mark && tree->keys;
    for (int i = 0; sound && i < nodes; i++) tree->order[i] = i;
    sound = sound && add_front(tree, nodes - kept, kept, dissect(tree, 0, nodes - kept), -1) >= 0;
    int *found = tree->mark;
    sound = sound && (tree->mark = calloc(tree->places + 1, sizeof(int)));
    for (int i = 0; sound && i < tree->count; i++) sound = find_rim(tree, i, tree->mark, found);
    if (found != tree->mark) free(found);
    sound = sound && (tree->work = malloc((tree->places + 4 + 4 * (size_t)tree->widest) * sizeof(double)));
    return sound ? tree : (release(tree), NULL);
}

/* Factorisation */

#define COLUMN(tile, c) (Four){(tile).column[c][0], (tile).column[c][1], (tile).column[c][2], (tile).column[c][3]}
#define TIMES(tile, v) (COLUMN(tile, 0) * (v)[0] + COLUMN(tile, 1) * (v)[1] + COLUMN(tile, 2) * (v)[2] + COLUMN(tile, 3) * (v)[3])

INLINE void multiply(const Tile *a, const Tile *b, double factor, Tile *product) {
    Tile result;
    for (int c = 0; c < 4; c++) result.column[c] = factor * TIMES(*a, b->column[c]);
    *product = result;
}

INLINE void transpose(const Tile *tile, Tile *result) {
    for (int c = 0; c < 4; c++)
        for (int r = 0; r < 4; r++) result->column[c][r] = tile->column[r][c];
}

/* A zero pivot leaves numbers that are not finite, and so does every solve. */
INLINE void invert(Tile *tile) {
    for (int j = 0; j < 4; j++) {
        Four pivot = tile->column[j];
        double inverse = 1 / pivot[j];
        for (int c = 0; c < 4; c++) {
            double share = c == j ? inverse : tile->column[c][j] * inverse;
            tile->column[c] = (c == j ? (Four){0} : tile->column[c]) - share * pivot;
            tile->column[c][j] = share;
        }
    }
}

INLINE void add_products(Tile *restrict target, const Tile *restrict left, const Tile *right, int from, int to) {
    double factor[4][4];
    memcpy(factor, right, sizeof factor);
    for (int i = from; i < to; i++) {
        Tile own = left[i];
        for (int c = 0; c < 4; c++) {
            Four sum = target[i].column[c];
            for (int k = 0; k < 4; k++) sum += own.column[k] * factor[c][k];
            target[i].column[c] = sum;
        }
    }
}

/* Afterwards the first columns hold L⁻¹ below the diagonal, the first rows U⁻¹ above it, the diagonal D⁻¹, and the
 * rest the Schur complement. Of a symmetric front only the lower half counts. */
INLINE void eliminate(Tile *dense, int own, int all, int symmetric) {
    for (int j = 0; j < own; j++) {
        Tile *pivots = dense + (int64_t)j * all, *inverse = pivots + j, share;
        for (int c = 1; symmetric && c < 4; c++)
            for (int r = 0; r < c; r++) inverse->column[c][r] = inverse->column[r][c];
        invert(inverse);
        for (int k = 0; k < all; k++) {
            Tile *column = dense + (int64_t)k * all;
            if (k == j) continue;
            if (k > j && symmetric) transpose(pivots + k, column + j);
            multiply(inverse, column + j, -1, &share);
            add_products(column, pivots, &share, k > j && symmetric ? k : j + 1, all);
            if (k > j && !symmetric) add_products(column, pivots, &share, 0, j), column[j] = share;
        }
        for (int i = j + 1; i < all; i++) multiply(pivots + i, inverse, -1, pivots + i);
    }
}

INLINE double *column_of(Tile *dense, int all, int k) { return (double *)(dense + (int64_t)(k / 4) * all) + k % 4 * 4; }
INLINE int row_of(int i) { return i / 4 * 16 + i % 4; }

INLINE void add_child(Tree *tree, Front *front, int all, Front *child) {
    int skipped = 4 * tiles_for(child->own), width = skipped / 4 + tiles_for(child->rims), *rows = (int *)tree->work;
    for (int i = 0; i < child->rims; i++) rows[i] = row_of(tree->mark[child->rim[i]]);
    for (int k = 0; k < child->rims; k++) {
        double *to = column_of(front->dense, all, tree->mark[child->rim[k]]);
        const double *from = column_of(child->dense, width, skipped + k);
        for (int i = tree->symmetric ? k : 0; i < child->rims; i++) to[rows[i]] += from[row_of(skipped + i)];
    }
    free(child->dense), child->dense = NULL;
}

INLINE void add_entries(Tree *tree, Front *front, int all, const double *values, const double *mirrored) {
    for (int i = 0; i < 4 * tiles_for(front->own); i++) {
        double *column = column_of(front->dense, all, i);
        if (i >= front->own) {
            column[row_of(i)] = tree->unit;
            continue;
        }
        int node = tree->order[front->first + i];
        for (int k = tree->starts[node]; k < tree->starts[node + 1]; k++) {
            int place = tree->place[tree->columns[k]];
            if (place < front->place) continue;
            column[row_of(tree->mark[place])] += mirrored[k];
            if (place >= front->place + front->own) column_of(front->dense, all, tree->mark[place])[row_of(i)] += values[k];
        }
    }
}

INLINE void store(const Tile *tile, double factor, Stored *stored) {
    for (int c = 0; c < 4; c++)
        for (int r = 0; r < 4; r++) {
            double value = factor * tile->column[c][r];
            /* Some processors are slow on numbers below the normal range. */
            stored->column[c][r] = ROUGH && __builtin_fabs(value) < FLT_MIN ? 0 : value;
        }
}

/* `mirrored` are the transpose's values; for a symmetric matrix, pass `values` itself. `change` gets what the
 * elimination adds to the kept nodes' block. Returns 0 if memory runs out. */
VECTORISED int factor(Tree *tree, const double *values, const double *mirrored, double unit, double *change) {
    size_t bytes = (tree->tiles + 1) * sizeof(Stored);
    tree->symmetric = values == mirrored, tree->unit = unit;
    if (!tree->lower && !(tree->lower = aligned_alloc(64, bytes))) return 0;
    if (!tree->symmetric && !tree->upper && !(tree->upper = aligned_alloc(64, bytes))) return 0;
    for (Front *front = tree->fronts;; front++) {
        int own = tiles_for(front->own), all = own + tiles_for(front->rims);
        size_t size = ((size_t)all * all + 1) * sizeof(Tile);
        free(front->dense);
        if (!(front->dense = aligned_alloc(64, size))) return 0;
        memset(front->dense, 0, size);
        for (int i = 0; i < front->own; i++) tree->mark[front->place + i] = i;
        for (int i = 0; i < front->rims; i++) tree->mark[front->rim[i]] = 4 * own + i;
        for (int side = 0; side < 2; side++)
            if (front->children[side] >= 0) add_child(tree, front, all, tree->fronts + front->children[side]);
        if (front == tree->fronts + tree->count - 1) {
            for (int i = 0; i < tree->kept; i++)
                for (int k = 0; k < tree->kept; k++)
                    *change++ = tree->symmetric && i < k ? column_of(front->dense, all, i)[row_of(k)]
                                                         : column_of(front->dense, all, k)[row_of(i)];
            free(front->dense), front->dense = NULL;
            return 1;
        }
        add_entries(tree, front, all, values, mirrored);
        eliminate(front->dense, own, all, tree->symmetric);
        int64_t next = front->offset;
        for (int j = 0; j < own; j++)
            for (int i = j; i < all; i++, next++) {
                store(front->dense + (int64_t)j * all + i, i == j ? unit : 1, tree->lower + next);
                if (tree->symmetric || i == j) continue;
                Tile flipped;
                transpose(front->dense + (int64_t)i * all + j, &flipped);
                store(&flipped, 1, tree->upper + next);
            }
    }
}

/* Solves */

/* The forward half. `kept` gets what the load on the other nodes adds to theirs. */
VECTORISED void condense(Tree *tree, const double *load, double *kept) {
    double *work = tree->work, *spill = work + tree->places + 4;
    Four *sums = (Four *)spill;
    const Stored *tile = tree->lower;
    const double per_unit = 1 / tree->unit;
    const Front *front = tree->fronts;
    memset(work, 0, (tree->places + 4) * sizeof *work);
    for (int i = 0; i < tree->nodes - tree->kept; i++) work[tree->place[i]] = load[i];
    for (; front < tree->fronts + tree->count - 1; front++) {
        int own = tiles_for(front->own), all = own + tiles_for(front->rims);
        Four *values = (Four *)(work + front->place);
        for (int i = 0; i < all; i++) sums[i] = (Four){0};
        for (int j = 0; j < own; j++) {
            Four given = values[j], whole = given + sums[j];
            values[j] = per_unit * TIMES(*tile, whole), tile++;
            for (int i = j + 1; i < all; i++, tile++) sums[i] += TIMES(*tile, given);
        }
        for (int i = 0; i < front->rims; i++) work[front->rim[i]] += spill[4 * own + i];
    }
    memcpy(kept, work + front->place, tree->kept * sizeof *work);
}

/* The backward half, given the solution at the kept nodes. */
VECTORISED void expand(Tree *tree, const double *kept, double *solution) {
    double *work = tree->work;
    Four *known = (Four *)(work + tree->places + 4);
    const Front *front = tree->fronts + tree->count - 1;
    memcpy(work + front->place, kept, tree->kept * sizeof *work);
    while (front-- > tree->fronts) {
        int own = tiles_for(front->own), all = own + tiles_for(front->rims);
        Four *values = (Four *)(work + front->place);
        const Stored *tile = (tree->symmetric ? tree->lower : tree->upper) + front[1].offset;
        for (int j = 0; j < own; j++) known[j] = values[j];
        for (int i = own; i < all; i++) {
            const int *rim = front->rim + 4 * (i - own);
            known[i] = (Four){work[rim[0]], work[rim[1]], work[rim[2]], work[rim[3]]};
        }
        for (int j = own - 1; j >= 0; j--, tile--) {
            Four sums[4] = {{0}}, sum;
            for (int i = all - 1; i > j; i--) {
                tile--;
                for (int c = 0; c < 4; c++) sums[c] += COLUMN(*tile, c) * known[i];
            }
            for (int c = 0; c < 4; c++) sum[c] = (sums[c][0] + sums[c][1]) + (sums[c][2] + sums[c][3]);
            values[j] += sum;
        }
    }
    for (int i = 0; i < tree->nodes - tree->kept; i++) solution[i] = work[tree->place[i]];
}
