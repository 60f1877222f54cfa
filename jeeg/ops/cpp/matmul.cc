// The products of matmul.h, in blocks that stay in registers.
#include "matmul.h"

namespace {

constexpr int kMaxWidth = kWideLanes > kLanes ? 4 : 2;  // AVX-512 also has twice the registers
constexpr Size kMaxDepth = 128;                         // so that a panel of b stays in the cache

// One panel of c, which is kWidth vectors wide. It takes kRows rows at a time, and calls itself with fewer
// for those that are left.
template <typename Vector, int kWidth, int kRows = (kWidth == 1 ? 8 : 6)>
NOINLINE void multiply_panel(StridedMatrix a, Rows b, Rows c, Size rows, Size depth, bool add) {
  constexpr Size kStep = sizeof(Vector) / sizeof(float);
  for (; rows >= kRows; rows -= kRows, a.data += kRows * a.row_stride, c.data += kRows * c.stride) {
    Vector sums[kRows * kWidth];
    UNROLLED for (int i = 0; i < kRows * kWidth; ++i)
      sums[i] = add ? load_vector<Vector>(c.data + i / kWidth * c.stride + i % kWidth * kStep) : Vector{};
    const float* left = a.data;
    const float* right = b.data;
    for (Size k = 0; k < depth; ++k, left += a.column_stride, right += b.stride) {
      Vector b_row[kWidth];
      UNROLLED for (int v = 0; v < kWidth; ++v) b_row[v] = load_vector<Vector>(right + v * kStep);
      UNROLLED for (int i = 0; i < kRows * kWidth; ++i)
        sums[i] += b_row[i % kWidth] * left[i / kWidth * a.row_stride];
    }
    UNROLLED for (int i = 0; i < kRows * kWidth; ++i)
      store_vector(c.data + i / kWidth * c.stride + i % kWidth * kStep, sums[i]);
  }
  if constexpr (kRows > 1)
    if (rows) multiply_panel<Vector, kWidth, (kRows == 6 ? 4 : kRows / 2)>(a, b, c, rows, depth, add);
}

void multiply(StridedMatrix a, Rows b, Rows c, Size rows, Size depth, Size columns, bool add) {
  for (Size first = 0; first < depth; first += kMaxDepth, add = true)
    for (Size column = 0; column < columns;) {
      const Size width = std::min<Size>(kMaxWidth, (columns - column) / kWideLanes);
      auto run = multiply_panel<Floats, 1>;
      if (width == 1) run = multiply_panel<Wide, 1>;
      if (width == 2) run = multiply_panel<Wide, 2>;
      if constexpr (kMaxWidth == 4) {
        if (width == 3) run = multiply_panel<Wide, 3>;
        if (width == 4) run = multiply_panel<Wide, 4>;
      }
      run({a.data + first * a.column_stride, a.row_stride, a.column_stride},
          {b.data + first * b.stride + column, b.stride}, {c.data + column, c.stride}, rows,
          std::min(kMaxDepth, depth - first), add);
      column += width ? width * kWideLanes : kLanes;
    }
}

}  // namespace

void add_product(StridedMatrix a, Rows b, Rows c, Size rows, Size depth, Size columns) {
  multiply(a, b, c, rows, depth, columns, /*add=*/true);
}

void set_product(StridedMatrix a, Rows b, Rows c, Size rows, Size depth, Size columns) {
  multiply(a, b, c, rows, depth, columns, /*add=*/false);
}
