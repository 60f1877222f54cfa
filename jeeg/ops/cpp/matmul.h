// The matrix product that several kernels share, in the widest vectors that the processor has.
#pragma once

#include "common.h"

// Strides are in floats.
struct StridedMatrix {
  const float* data;
  Size row_stride, column_stride;
  INLINE float at(Size row, Size column) const { return data[row * row_stride + column * column_stride]; }
  StridedMatrix from_column(Size column) const {
    return {data + column * column_stride, row_stride, column_stride};
  }
};

// A matrix with contiguous rows.
struct Rows {
  float* data;
  Size stride;
  INLINE float* row(Size index) const { return data + index * stride; }
  Rows from_column(Size column) const { return {data + column, stride}; }
};

// A matrix whose rows lie anywhere. Each starts `offset` floats after its pointer.
struct RowPointers {
  float* const* rows;
  Size offset;
  INLINE float* row(Size index) const { return rows[index] + offset; }
  INLINE float at(Size index, Size column) const { return row(index)[column]; }
  RowPointers from_column(Size column) const { return {rows, offset + column}; }
};

// c += a b and c = a b, where a is (rows, depth) and b is (depth, columns). kLanes must divide `columns`.
// Each sum runs through `depth` in order, so the result does not depend on the width of the vectors.
void add_product(StridedMatrix a, Rows b, Rows c, Size rows, Size depth, Size columns);
void set_product(StridedMatrix a, Rows b, Rows c, Size rows, Size depth, Size columns);

// The same with row pointers: c = a b or c += a b; c += transpose(a) b; and c += a b.
void gathered_product(RowPointers a, Rows b, Rows c, Size rows, Size depth, Size columns, bool add);
void add_transposed_gathered_product(RowPointers a, Rows b, Rows c, Size rows, Size depth, Size columns);
void add_scattered_product(StridedMatrix a, Rows b, RowPointers c, Size rows, Size depth, Size columns);

// Rows that are a power of two apart cause cache conflicts, so working copies get longer ones.
INLINE Size padded_stride(Size floats) { return (floats + 15) / 16 * 16 + 16; }

inline void copy_rows(const float* from, Size from_stride, float* to, Size to_stride, Size rows,
                      Size columns) {
  for (Size row = 0; row < rows; ++row) std::copy_n(from + row * from_stride, columns, to + row * to_stride);
}
