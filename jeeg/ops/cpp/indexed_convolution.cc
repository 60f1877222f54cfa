// Convolution of any geometry, on (trial, position, feature) arrays. Called by indexed_conv.py.
//
// An (output position, tap) table gives the input position that each tap reads, or -1 in the padding. That
// covers strides, dilations and any number of axes. Each kernel takes two of x, the weights and y, and
// computes the third: y itself, or the gradient of x or of the weights, for which y holds its gradient.
#include "matmul.h"

namespace {

enum Result { kOutput, kInputGradient, kWeightGradient };

constexpr Size kChunk = 96;  // output positions whose patches are in the cache together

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

// Call visit(row of the chunk, tap, row of x or -1) for `count` rows of y from `first` on.
template <typename Visit>
INLINE void for_each_tap(const Operands& o, Size first, Size count, Visit visit) {
  const Size length = o.y.shape[1], samples = o.x.shape[1], taps = o.taps;
  Size trial = first / length, position = first % length;
  for (Size row = 0; row < count; ++row) {
    const int32_t* sources = o.table + position * taps;
    for (Size tap = 0; tap < taps; ++tap) visit(row, tap, sources[tap] < 0 ? -1 : trial * samples + sources[tap]);
    if (++position == length) {
      position = 0;
      ++trial;
    }
  }
}

// Copy each row's inputs of one group into `patches`. A copy runs on to a whole vector, and the next one
// overwrites the excess.
NOINLINE void gather(const Operands& o, Size first, Size count, Size offset, Size inputs, Rows patches) {
  const Array x = o.x;
  const Size features = x.shape[2];
  for_each_tap(o, first, count, [=](Size row, Size tap, Size source) {
    float* to = patches.data + row * patches.stride + tap * inputs;
    for (Size i = 0; i < inputs; i += kLanes)
      store_vector(to + i, source < 0 ? Floats{} : x.load(source * features + offset + i));
  });
}

// The transpose of `gather`: add `patches` to x.
NOINLINE void scatter(const Operands& o, Size first, Size count, Size offset, Size inputs, Rows patches) {
  float* x = o.x.data + offset;
  const Size features = o.x.shape[2];
  for_each_tap(o, first, count, [=](Size row, Size tap, Size source) {
    if (source < 0) return;
    const float* from = patches.data + row * patches.stride + tap * inputs;
    float* to = x + source * features;
    Size i = 0;
    for (; i + kLanes <= inputs; i += kLanes) store_vector(to + i, load_vector(to + i) + load_vector(from + i));
    for (; i < inputs; ++i) to[i] += from[i];
  });
}

// The weights are (group, tap x input, output). Each chunk is one matrix product for each group.
void convolve_dense(const Operands o) {
  const Size groups = o.weights.shape[0], depth = o.weights.shape[1], outputs = o.weights.shape[2];
  const Size inputs = depth / o.taps, all_rows = o.y.shape[0] * o.y.shape[1];
  const Size padded_depth = count_vectors(depth) * kLanes, padded_outputs = count_vectors(outputs) * kLanes;
  const Size patch_stride = padded_stride(depth), output_stride = padded_stride(outputs);
  const bool is_transposed = o.result == kInputGradient;
  const Size weight_stride = is_transposed ? patch_stride : output_stride;
  const Size group_size = (is_transposed ? outputs : depth) * weight_stride;

  float* memory = (float*)scratch((kChunk * (patch_stride + output_stride) + groups * group_size) / kLanes);
  const Rows x_chunk{memory, patch_stride};
  const Rows y_chunk{memory + kChunk * patch_stride, output_stride};
  float* all_weights = y_chunk.data + kChunk * output_stride;
  if (o.result == kOutput)
    copy_rows(o.weights.data, outputs, all_weights, weight_stride, groups * depth, outputs);
  for (Size row = 0; is_transposed && row < groups * depth; ++row) {
    float* column = all_weights + row / depth * group_size + row % depth;
    for (Size n = 0; n < outputs; ++n) column[n * weight_stride] = o.weights.data[row * outputs + n];
  }

  // A dense layer's patches are the rows of x themselves.
  bool is_in_place = o.taps == 1 && o.x.shape[1] == o.y.shape[1] && (!is_transposed || depth == padded_depth);
  for (Size position = 0; is_in_place && position < o.y.shape[1]; ++position)
    is_in_place = o.table[position] == position;

  Size cleared = 0;  // x is zeroed a trial at a time, so that it is still in the cache when it is added to
  for (Size first = 0; first < all_rows; first += kChunk) {
    const Size count = std::min(kChunk, all_rows - first);
    const Size trial_size = o.x.shape[1] * o.x.shape[2];
    for (; is_transposed && !is_in_place && cleared * o.y.shape[1] < first + count; ++cleared)
      std::fill_n(o.x.data + cleared * trial_size, trial_size, 0.f);

    for (Size group = 0; group < groups; ++group) {
      const Rows weights{all_weights + group * group_size, weight_stride};
      const Rows y{o.y.data + (first * groups + group) * outputs, groups * outputs};
      const Rows x{o.x.data + (first * groups + group) * inputs, groups * inputs};
      const Rows patches = is_in_place ? x : x_chunk;
      if (is_transposed) {
        set_product({y.data, y.stride, 1}, weights, patches, count, outputs, padded_depth);
        if (!is_in_place) scatter(o, first, count, group * inputs, inputs, patches);
        continue;
      }
      if (!is_in_place) gather(o, first, count, group * inputs, inputs, patches);
      const bool needs_padding = outputs != padded_outputs;
      const Rows padded_y = needs_padding ? y_chunk : y;
      if (o.result == kOutput) {
        set_product({patches.data, patches.stride, 1}, weights, padded_y, count, depth, padded_outputs);
        if (needs_padding) copy_rows(y_chunk.data, output_stride, y.data, y.stride, count, outputs);
      } else {
        if (needs_padding) copy_rows(y.data, y.stride, y_chunk.data, output_stride, count, outputs);
        add_product({patches.data, 1, patches.stride}, padded_y, weights, depth, count, padded_outputs);
      }
    }
  }
  if (o.result == kWeightGradient)
    copy_rows(all_weights, weight_stride, o.weights.data, outputs, groups * depth, outputs);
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
