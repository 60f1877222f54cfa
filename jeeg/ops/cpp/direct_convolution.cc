// Convolution with few or dilated taps, as a product that reads its rows through pointers.
// Nothing is copied side by side or transposed, which is most of XLA's time on narrow matrices.
#include "common.h"

namespace {

constexpr int kRows = 4;
constexpr Size kChunk = 64;  // rows of the output

// sums[m, v] += the sum over k of left(m, k) * right[k, v], for kRows by kWidth vectors.
template <int kWidth, typename Left>
APART void add_products(Left left, const float* right, Size step, Size depth, Floats (*sums)[3]) {
  Floats held[kRows][kWidth];
  UNROLLED for (int i = 0; i < kRows * kWidth; ++i) held[i / kWidth][i % kWidth] = sums[i / kWidth][i % kWidth];
  for (Size k = 0; k < depth; ++k, right += step)
    UNROLLED for (int m = 0; m < kRows; ++m) {
      const Floats factor = splat(left(m, k));
      UNROLLED for (int v = 0; v < kWidth; ++v) held[m][v] += factor * get(right + v * kLanes);
    }
  UNROLLED for (int i = 0; i < kRows * kWidth; ++i) sums[i / kWidth][i % kWidth] = held[i / kWidth][i % kWidth];
}

template <typename Left>
INLINE void add_products(Size width, Left left, const float* right, Size step, Size depth, Floats (*sums)[3]) {
  if (width == 3) add_products<3>(left, right, step, depth, sums);
  else if (width == 2) add_products<2>(left, right, step, depth, sums);
  else add_products<1>(left, right, step, depth, sums);
}

// Inputs: x, the other factor, and (zeros before x, dilation).
// Of `y` and the (tap, input, padded output) `weights`, one is given and one is the result.
template <bool kGradient>
void direct(Call call, const Array y, const Array weights) {
  const Array x = call.in(0);
  const Size before = call.in(2).integers()[0], dilation = call.in(2).integers()[1];
  const Size taps = weights.shape[0], inputs = weights.shape[1], row = weights.shape[2], width = row / kLanes;
  const Size length = y.shape[1], outputs = y.shape[2], total = y.shape[0] * length;
  Floats* slopes = scratch(kChunk * width + vectors(inputs));
  const float* zeros = reinterpret_cast<float*>(slopes + kChunk * width);
  std::vector<const float*> sources(taps * kChunk);
  if (kGradient) std::fill_n(weights.data, weights.size, 0.f);
  for (Size first = 0, trial = 0, time = 0; first < total; first += kChunk) {
    const Size count = std::min(kChunk, total - first);
    for (Size r = 0; r < kChunk; ++r) {
      for (Size tap = 0, t = time - before; tap < taps; ++tap, t += dilation)
        sources[tap * kChunk + r] = r < count && t >= 0 && t < x.shape[1] ? x.data + (trial * x.shape[1] + t) * inputs : zeros;
      for (Size v = 0; kGradient && r < count && v < width; ++v)
        slopes[r * width + v] = y.load((first + r) * outputs + v * kLanes);
      if (++time == length) time = 0, ++trial;
    }
    for (Size v = 0, some; v < width; v += some) {
      some = width - v == 4 ? 2 : std::min<Size>(3, width - v);
      for (Size r = 0; !kGradient && r < count; r += kRows) {
        Floats sums[kRows][3];
        UNROLLED for (int i = 0; i < kRows * 3; ++i) sums[i / 3][i % 3] = Floats{};
        for (Size tap = 0; tap < taps; ++tap) {
          const float* const* rows = &sources[tap * kChunk + r];
          const float* right = weights.data + tap * inputs * row + v * kLanes;
          add_products(some, [rows](int m, Size k) { return rows[m][k]; }, right, row, inputs, sums);
        }
        for (Size m = 0; m < std::min<Size>(kRows, count - r); ++m)
          for (Size n = 0, f = v * kLanes; n < some; ++n, f += kLanes)
            y.store((first + r + m) * outputs + f, sums[m][n], outputs - f);
      }
      for (Size tap = 0; kGradient && tap < taps; ++tap)
        for (Size done = 0; done < inputs; done += kRows) {
          const Size i = std::min(done, inputs - kRows);  // the last block overlaps the one before
          const float* const* rows = &sources[tap * kChunk];
          Floats sums[kRows][3];
          UNROLLED for (int j = 0; j < kRows * 3; ++j) sums[j / 3][j % 3] = Floats{};
          add_products(some, [rows, i](int m, Size k) { return rows[k][i + m]; }, (float*)(slopes + v), row, count, sums);
          for (Size m = done - i; m < kRows; ++m)
            for (Size n = 0; n < some; ++n) {
              float* to = weights.data + (tap * inputs + i + m) * row + (v + n) * kLanes;
              set(to, get(to) + sums[m][n]);
            }
        }
    }
  }
}

}  // namespace

KERNEL(direct_conv) { direct<false>(call, call.out(0), call.in(1)); }
KERNEL(direct_conv_gradient) { direct<true>(call, call.in(1), call.out(0)); }
