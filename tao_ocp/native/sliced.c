/* A sparse matrix times a vector, four rows side by side. Each slice of four is padded to its longest row. */
#include <stdint.h>

#include "vectorised.h"

VECTORISED void multiply(intptr_t slices, const int32_t *widths, const int32_t *columns, const Four *entries,
                         const double *x, Four *restrict image) {
    for (intptr_t slice = 0; slice < slices; slice++) {
        Four sum = {0};
        for (int k = 0; k < widths[slice]; k++, columns += 4)
            sum += *entries++ * (Four){x[columns[0]], x[columns[1]], x[columns[2]], x[columns[3]]};
        image[slice] = sum;
    }
}
