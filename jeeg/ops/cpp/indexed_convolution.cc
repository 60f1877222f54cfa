// Convolution of any geometry, on (trial, position, feature) arrays. Called by indexed_conv.py.
//
// An (output position, tap) table gives the input position that each tap reads, or -1 in the padding. That
// covers strides, dilations and any number of axes. Each kernel takes two of x, the weights and y, and
// computes the third: y itself, or the gradient of x or of the weights, for which y holds its gradient.
#include "matmul.h"

namespace {

enum Result { kOutput, kInputGradient, kWeightGradient };

constexpr Size kChunk = 96;  // output positions whose patches are in the cache together
constexpr Size kMinInputsPerTap = 8;
constexpr Size kRowsPerSum = 64 * kChunk;  // a longer running sum of the weights' gradient would lose digits

struct Operands {
  Array x, weights, y;
  const int32_t* table;
  Size taps;
  int result;
};

Operands read_operands(Call call) {
  const Array first = call.input(0), second = call.input(1), table = call.input(2), output = call.output(0);
  const int result = call.input(3).settings()[0];
  if (result == kOutput) return {first, second, output, table.settings(), table.shape[1], result};
  if (result == kInputGradient) return {output, first, second, table.settings(), table.shape[1], result};
  return {first, output, second, table.settings(), table.shape[1], result};
}

// Point pointers[tap, row] at the row of x that each tap reads, or at `outside`, for `count` rows of y.
NOINLINE void look_up_rows(const Operands& o, Size first, Size count, float* outside, float** pointers) {
  const Size length = o.y.shape[1], features = o.x.shape[2], trial_size = o.x.shape[1] * features;
  const Size taps = o.taps;
  float* trial = o.x.data + first / length * trial_size;
  for (Size row = 0, position = first % length; row < count; ++row) {
    const int32_t* sources = o.table + position * taps;
    for (Size tap = 0; tap < taps; ++tap)
      pointers[tap * kChunk + row] = sources[tap] < 0 ? outside : trial + sources[tap] * features;
    if (++position == length) {
      position = 0;
      trial += trial_size;
    }
  }
}

// One group's part of a chunk. With many inputs, each tap is a product that reads or adds to x through the
// pointers. With few, such products would be too short, so the taps are first joined in `patches`.
struct Chunk {
  Size count, taps, inputs, outputs;
  RowPointers x;  // (tap, row)
  Rows weights;   // (tap x input, output); for the gradient of x, its transpose
  Rows y;
  float* patches;  // (tap x input, row); for the gradient of x, its transpose
  Size patch_stride;

  Size depth() const { return taps * inputs; }
  Size padded_outputs() const { return count_vectors(outputs) * kLanes; }
  RowPointers rows_of(Size tap) const { return {x.rows + tap * kChunk, x.offset}; }
  Rows weights_of(Size tap) const { return {weights.row(tap * inputs), weights.stride}; }

  void gather_patches() const {
    for (Size tap = 0; tap < taps; ++tap)
      for (Size i = 0; i < inputs; ++i) {
        const RowPointers from = rows_of(tap);
        float* to = patches + (tap * inputs + i) * kChunk;
        for (Size row = 0, rows = count; row < rows; ++row) to[row] = from.at(row, i);
      }
  }

  void compute_output() const {
    if (inputs < kMinInputsPerTap) {
      gather_patches();
      return set_product({patches, 1, kChunk}, weights, y, count, depth(), padded_outputs());
    }
    for (Size tap = 0; tap < taps; ++tap)
      gathered_product(rows_of(tap), weights_of(tap), y, count, inputs, padded_outputs(), /*add=*/tap > 0);
  }

  void add_weight_gradient() const {
    if (inputs < kMinInputsPerTap) {
      gather_patches();
      return add_product({patches, kChunk, 1}, y, weights, depth(), count, padded_outputs());
    }
    for (Size tap = 0; tap < taps; ++tap)
      add_transposed_gathered_product(rows_of(tap), y, weights_of(tap), inputs, count, padded_outputs());
  }

  void add_input_gradient() const {
    const StridedMatrix d_y{y.data, y.stride, 1};
    if (inputs % kLanes == 0) {
      for (Size tap = 0; tap < taps; ++tap)
        add_scattered_product(d_y, weights.from_column(tap * inputs), rows_of(tap), count, outputs, inputs);
      return;
    }
    set_product(d_y, weights, {patches, patch_stride}, count, outputs, count_vectors(depth()) * kLanes);
    for (Size tap = 0; tap < taps; ++tap)
      for (Size row = 0; row < count; ++row) {
        const float* from = patches + row * patch_stride + tap * inputs;
        float* to = rows_of(tap).row(row);
        Size i = 0;
        for (; i + kLanes <= inputs; i += kLanes)
          store_vector(to + i, load_vector(to + i) + load_vector(from + i));
        for (; i < inputs; ++i) to[i] += from[i];
      }
  }
};

// Add the partial sums to the (group, tap x input, output) gradient, and set them back to zero.
void flush_sums(Rows sums, const Array& gradient) {
  const Size rows = gradient.shape[0] * gradient.shape[1], outputs = gradient.shape[2];
  for (Size row = 0; row < rows; ++row)
    for (Size n = 0; n < outputs; n += kLanes) {
      const Size i = row * outputs + n;
      gradient.store(i, gradient.load(i) + load_vector(sums.row(row) + n), outputs - n);
    }
  std::fill_n(sums.data, rows * sums.stride, 0.f);
}

// The weights are (group, tap x input, output).
void convolve_dense(const Operands o) {
  const Size groups = o.weights.shape[0], depth = o.weights.shape[1], outputs = o.weights.shape[2];
  const Size inputs = depth / o.taps, all_rows = o.y.shape[0] * o.y.shape[1];
  const Size trial_size = o.x.shape[1] * o.x.shape[2];
  const Size patch_stride = padded_stride(depth), output_stride = padded_stride(outputs);
  const bool is_transposed = o.result == kInputGradient;
  const Size weight_stride = is_transposed ? patch_stride : output_stride;
  const Size group_size = (is_transposed ? outputs : depth) * weight_stride;

  float* patches = (float*)scratch(
      (kChunk * (patch_stride + output_stride) + groups * group_size + padded_stride(o.x.shape[2])) / kLanes);
  const Rows padded_y{patches + kChunk * patch_stride, output_stride};
  float* all_weights = padded_y.row(kChunk);
  float* outside = all_weights + groups * group_size;  // zeros, or a row whose gradient is thrown away
  std::vector<float*> pointers(o.taps * kChunk);

  if (o.result == kWeightGradient) std::fill_n(o.weights.data, o.weights.size, 0.f);
  if (o.result == kOutput)
    copy_rows(o.weights.data, outputs, all_weights, weight_stride, groups * depth, outputs);
  for (Size row = 0; is_transposed && row < groups * depth; ++row) {
    float* column = all_weights + row / depth * group_size + row % depth;
    for (Size n = 0; n < outputs; ++n) column[n * weight_stride] = o.weights.data[row * outputs + n];
  }

  // Each trial of x's gradient is zeroed just before it is added to, so that it is still in the cache.
  Size cleared = 0;
  for (Size first = 0; first < all_rows; first += kChunk) {
    const Size count = std::min(kChunk, all_rows - first);
    const Size reached = (first + count - 1) / o.y.shape[1] + 1;
    if (is_transposed) std::fill_n(o.x.data + cleared * trial_size, (reached - cleared) * trial_size, 0.f);
    cleared = reached;
    look_up_rows(o, first, count, outside, pointers.data());

    for (Size group = 0; group < groups; ++group) {
      const Rows y{o.y.data + (first * groups + group) * outputs, groups * outputs};
      const bool needs_padding = !is_transposed && outputs % kLanes;
      const Chunk chunk{count, o.taps, inputs, outputs, {pointers.data(), group * inputs},
                        {all_weights + group * group_size, weight_stride}, needs_padding ? padded_y : y,
                        patches, patch_stride};
      if (o.result == kOutput) {
        chunk.compute_output();
        if (needs_padding) copy_rows(padded_y.data, padded_y.stride, y.data, y.stride, count, outputs);
      } else if (o.result == kWeightGradient) {
        if (needs_padding) copy_rows(y.data, y.stride, padded_y.data, padded_y.stride, count, outputs);
        chunk.add_weight_gradient();
      } else {
        chunk.add_input_gradient();
      }
    }
    const Size done = first + count;
    if (o.result == kWeightGradient && (done % kRowsPerSum == 0 || done == all_rows))
      flush_sums({all_weights, weight_stride}, o.weights);
  }
}

// The weights are (multiplier, tap, feature), and a row of y is (multiplier, feature). The lanes of a vector
// are eight features.
template <int kResult>
void convolve_depthwise(const Operands o) {
  const Array x = o.x, y = o.y, weights = o.weights;
  const Size multiplier = weights.shape[0], taps = o.taps, features = weights.shape[2];
  const Size length = y.shape[1], trial_size = x.shape[1] * features;
  Floats* filter = scratch(taps);  // eight features of the weights, or of their gradient

  if (kResult == kWeightGradient) std::fill_n(weights.data, weights.size, 0.f);
  for (Size trial = 0; trial < x.shape[0]; ++trial) {
    if (kResult == kInputGradient) std::fill_n(x.data + trial * trial_size, trial_size, 0.f);
    for (Size m = 0; m < multiplier; ++m)
      for (Size f = 0; f < features; f += kLanes) {
        const Size filter_offset = m * taps * features + f;
        for (Size tap = 0; tap < taps; ++tap)
          filter[tap] = kResult == kWeightGradient ? Floats{} : weights.load(filter_offset + tap * features);

        for (Size position = 0; position < length; ++position) {
          const int32_t* sources = o.table + position * taps;
          const Size y_offset = ((trial * length + position) * multiplier + m) * features + f;
          Floats value = kResult == kOutput ? Floats{} : y.load(y_offset);
          for (Size tap = 0; tap < taps; ++tap) {
            if (sources[tap] < 0) continue;
            const Size x_offset = trial * trial_size + sources[tap] * features + f;
            if (kResult == kOutput) value += x.load(x_offset) * filter[tap];
            else if (kResult == kWeightGradient) filter[tap] += x.load(x_offset) * value;
            else x.store(x_offset, x.load(x_offset) + value * filter[tap], features - f);
          }
          if (kResult == kOutput) y.store(y_offset, value, features - f);
        }

        for (Size tap = 0, i = filter_offset; kResult == kWeightGradient && tap < taps; ++tap, i += features)
          weights.store(i, weights.load(i) + filter[tap], features - f);
      }
  }
}

}  // namespace

// Inputs: two of (x, weights, y) in that order, the table, and the setting (`Result`). Output: the third.
KERNEL(indexed_dense_conv) { convolve_dense(read_operands(call)); }

// Inputs and output: as above.
KERNEL(indexed_depthwise_conv) {
  const Operands o = read_operands(call);
  if (o.result == kOutput) convolve_depthwise<kOutput>(o);
  else if (o.result == kInputGradient) convolve_depthwise<kInputGradient>(o);
  else convolve_depthwise<kWeightGradient>(o);
}
