// Convolution with few or dilated taps. Called by fused_conv.py.
//
// It is a matrix product that reads the rows of its input through pointers. So no shifted or transposed copy
// is made, which is most of XLA's time on narrow matrices. The lanes of a vector are eight output features.
#include "common.h"

namespace {

// A block of the product is kRows rows by up to kMaxWidth vectors, and stays in registers.
constexpr int kRows = 4;
constexpr int kMaxWidth = 3;
constexpr Size kChunk = 64;  // output samples whose input rows are looked up together

// sums[m, v] += the sum over k < depth of left(m, k) * right[k, v]. The stride of `right` is in floats.
template <int kWidth, typename Left>
NOINLINE void add_block_product(Left left, const float* right, Size stride, Size depth,
                                Floats (*sums)[kMaxWidth]) {
  Floats block[kRows][kWidth];
  UNROLLED for (int i = 0; i < kRows * kWidth; ++i)
    block[i / kWidth][i % kWidth] = sums[i / kWidth][i % kWidth];
  for (Size k = 0; k < depth; ++k, right += stride)
    UNROLLED for (int m = 0; m < kRows; ++m) {
      const Floats factor = broadcast(left(m, k));
      UNROLLED for (int v = 0; v < kWidth; ++v) block[m][v] += factor * load_vector(right + v * kLanes);
    }
  UNROLLED for (int i = 0; i < kRows * kWidth; ++i)
    sums[i / kWidth][i % kWidth] = block[i / kWidth][i % kWidth];
}

// The same, for a width that is known only at run time.
template <typename Left>
INLINE void add_block_product(Size width, Left left, const float* right, Size stride, Size depth,
                              Floats (*sums)[kMaxWidth]) {
  if (width == 3) add_block_product<3>(left, right, stride, depth, sums);
  else if (width == 2) add_block_product<2>(left, right, stride, depth, sums);
  else add_block_product<1>(left, right, stride, depth, sums);
}

// Forward, this reads `weights` and writes `y`. With kGradient both are gradients, and the roles are swapped.
template <bool kGradient>
void convolve(Call call, const Array y, const Array weights) {
  const Array x = call.input(0);
  const Size before = call.input(2).settings()[0];
  const Size dilation = call.input(2).settings()[1];
  const Size taps = weights.shape[0], inputs = weights.shape[1], padded_outputs = weights.shape[2];
  const Size width = padded_outputs / kLanes;
  const Size length = y.shape[1], outputs = y.shape[2];
  const Size all_samples = y.shape[0] * length;
  Floats* d_y = scratch(kChunk * width + count_vectors(inputs));  // a chunk of it, padded to whole vectors
  const float* zeros = reinterpret_cast<float*>(d_y + kChunk * width);
  std::vector<const float*> input_rows(taps * kChunk);  // (tap, sample of the chunk)

  if (kGradient) std::fill_n(weights.data, weights.size, 0.f);
  for (Size first = 0, trial = 0, time = 0; first < all_samples; first += kChunk) {
    const Size count = std::min(kChunk, all_samples - first);

    // Point each tap of each sample at its row of x, or at zeros where it lies in the padding.
    for (Size r = 0; r < kChunk; ++r) {
      for (Size tap = 0, t = time - before; tap < taps; ++tap, t += dilation)
        input_rows[tap * kChunk + r] =
            r < count && t >= 0 && t < x.shape[1] ? x.data + (trial * x.shape[1] + t) * inputs : zeros;
      for (Size v = 0; kGradient && r < count && v < width; ++v)
        d_y[r * width + v] = y.load((first + r) * outputs + v * kLanes);
      if (++time == length) {
        time = 0;
        ++trial;
      }
    }

    for (Size v = 0, block_width; v < width; v += block_width) {
      // The last four vectors are split 2 + 2, and not 3 + 1.
      block_width = width - v == 4 ? 2 : std::min<Size>(kMaxWidth, width - v);

      // Forward: a block's rows are samples, and the sum is over taps and inputs.
      for (Size r = 0; !kGradient && r < count; r += kRows) {
        Floats sums[kRows][kMaxWidth];
        UNROLLED for (int i = 0; i < kRows * kMaxWidth; ++i) sums[i / kMaxWidth][i % kMaxWidth] = Floats{};
        for (Size tap = 0; tap < taps; ++tap) {
          const float* const* rows = &input_rows[tap * kChunk + r];
          const float* right = weights.data + tap * inputs * padded_outputs + v * kLanes;
          add_block_product(block_width, [rows](int m, Size k) { return rows[m][k]; }, right, padded_outputs,
                            inputs, sums);
        }
        for (Size m = 0; m < std::min<Size>(kRows, count - r); ++m)
          for (Size n = 0, f = v * kLanes; n < block_width; ++n, f += kLanes)
            y.store((first + r + m) * outputs + f, sums[m][n], outputs - f);
      }

      // Gradient: a block's rows are inputs, and the sum is over the chunk's samples.
      for (Size tap = 0; kGradient && tap < taps; ++tap)
        for (Size done = 0; done < inputs; done += kRows) {
          const Size input = std::min(done, inputs - kRows);  // the last block overlaps the one before
          const float* const* rows = &input_rows[tap * kChunk];
          Floats sums[kRows][kMaxWidth];
          UNROLLED for (int i = 0; i < kRows * kMaxWidth; ++i) sums[i / kMaxWidth][i % kMaxWidth] = Floats{};
          add_block_product(block_width, [rows, input](int m, Size k) { return rows[k][input + m]; },
                            (float*)(d_y + v), padded_outputs, count, sums);
          for (Size m = done - input; m < kRows; ++m)
            for (Size n = 0; n < block_width; ++n) {
              float* to = weights.data + (tap * inputs + input + m) * padded_outputs + (v + n) * kLanes;
              store_vector(to, load_vector(to) + sums[m][n]);
            }
        }
    }
  }
}

}  // namespace

// Inputs: x, the (tap, input, padded output) weights, and the settings (zeros before x, dilation). Output: y.
KERNEL(direct_conv) { convolve<false>(call, call.output(0), call.input(1)); }

// Inputs: as above, with d_y in place of the weights. Output: d_weights.
KERNEL(direct_conv_gradient) { convolve<true>(call, call.input(1), call.output(0)); }
