// The products of matmul.h, in blocks that stay in registers.
#include "matmul.h"

namespace {

constexpr int kMaxWidth = kWideLanes > kLanes ? 4 : 2;  // AVX-512 also has twice the registers
constexpr Size kMaxDepth = 128;                         // so that a panel of b stays in the cache

// One panel of c, which is kWidth vectors wide, for the rows from `row` on. It takes kRows rows at a time,
// and calls itself with fewer for those that are left.
template <typename Vector, int kWidth, int kRows, typename Left, typename Result>
NOINLINE void multiply_panel(Left a, Rows b, Result c, Size row, Size rows, Size depth, bool add) {
  constexpr Size kStep = sizeof(Vector) / sizeof(float);
  for (; row + kRows <= rows; row += kRows) {
    Vector sums[kRows * kWidth];
    UNROLLED for (int i = 0; i < kRows * kWidth; ++i)
      sums[i] = add ? load_vector<Vector>(c.row(row + i / kWidth) + i % kWidth * kStep) : Vector{};
    const float* right = b.data;
    for (Size k = 0; k < depth; ++k, right += b.stride) {
      Vector b_row[kWidth];
      UNROLLED for (int v = 0; v < kWidth; ++v) b_row[v] = load_vector<Vector>(right + v * kStep);
      UNROLLED for (int i = 0; i < kRows * kWidth; ++i)
        sums[i] += b_row[i % kWidth] * a.at(row + i / kWidth, k);
    }
    UNROLLED for (int i = 0; i < kRows * kWidth; ++i)
      store_vector(c.row(row + i / kWidth) + i % kWidth * kStep, sums[i]);
  }
  if constexpr (kRows > 1)
    if (row < rows) multiply_panel<Vector, kWidth, (kRows > 4 ? 4 : 1)>(a, b, c, row, rows, depth, add);
}

template <typename Left, typename Result>
void multiply(Left a, Rows b, Result c, Size rows, Size depth, Size columns, bool add) {
  for (Size first = 0; first < depth; first += kMaxDepth, add = true)
    for (Size column = 0; column < columns;) {
      const Size width = std::min<Size>(kMaxWidth, (columns - column) / kWideLanes);
      auto run = multiply_panel<Floats, 1, 8, Left, Result>;
      if (width == 1) run = multiply_panel<Wide, 1, 8, Left, Result>;
      if (width == 2) run = multiply_panel<Wide, 2, 6, Left, Result>;
      if constexpr (kMaxWidth == 4) {
        if (width == 3) run = multiply_panel<Wide, 3, 6, Left, Result>;
        if (width == 4) run = multiply_panel<Wide, 4, 6, Left, Result>;
      }
      run(a.from_column(first), {b.row(first) + column, b.stride}, c.from_column(column), 0, rows,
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

void gathered_product(RowPointers a, Rows b, Rows c, Size rows, Size depth, Size columns, bool add) {
  multiply(a, b, c, rows, depth, columns, add);
}

void add_transposed_gathered_product(RowPointers a, Rows b, Rows c, Size rows, Size depth, Size columns) {
  struct Transposed {
    RowPointers matrix;
    INLINE float at(Size row, Size column) const { return matrix.at(column, row); }
    Transposed from_column(Size column) const { return {{matrix.rows + column, matrix.offset}}; }
  };
  multiply(Transposed{a}, b, c, rows, depth, columns, /*add=*/true);
}

void add_scattered_product(StridedMatrix a, Rows b, RowPointers c, Size rows, Size depth, Size columns) {
  multiply(a, b, c, rows, depth, columns, /*add=*/true);
}
