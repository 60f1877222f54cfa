// Max pooling of any geometry, after a scale and a shift of each feature. Called by indexed_pool.py.
//
// The arrays and the table are those of indexed_convolution.cc. The lanes of a vector are eight features.
#include "common.h"

namespace {

template <bool kGradient>
void max_pool(Call call) {
  const Array x = call.input(0), scales = call.input(1), shifts = call.input(2), table = call.input(3);
  const Array y = kGradient ? call.input(4) : call.output(0);  // with kGradient, the gradient of y
  const Array d_x = call.output(0);
  const Size features = x.shape[2], length = table.shape[0], taps = table.shape[1];
  const Size trial_size = x.shape[1] * features, width = count_vectors(features);
  // The gradients of the scale and the shift, for each vector of features: in all, and in one trial.
  Floats* totals = scratch(4 * width);
  Floats* trial_totals = totals + 2 * width;

  for (Size trial = 0; trial < x.shape[0]; ++trial) {
    if (kGradient) std::fill_n(d_x.data + trial * trial_size, trial_size, 0.f);
    for (Size position = 0; position < length; ++position) {
      const int32_t* sources = table.settings() + position * taps;
      for (Size v = 0, f = 0; v < width; ++v, f += kLanes) {
        const Floats scale = scales.load(f), shift = shifts.load(f);
        const Size x_offset = trial * trial_size + f, y_offset = (trial * length + position) * features + f;
        Floats maximum = broadcast(-__builtin_inff()), chosen = {};
        Mask argmax = Mask{} - 1;
        for (int32_t tap = 0; tap < taps; ++tap) {
          if (sources[tap] < 0) continue;
          const Floats value = x.load(x_offset + sources[tap] * features);
          const Floats z = value * scale + shift;
          const Mask is_larger = (z > maximum) | (z != z);  // the first of equal values wins, and a NaN
          maximum = is_larger ? z : maximum;
          chosen = is_larger ? value : chosen;
          argmax = is_larger ? Mask{} + tap : argmax;
        }
        if (!kGradient) {
          y.store(y_offset, maximum, features - f);
          continue;
        }

        const Floats d_y = argmax < 0 ? Floats{} : y.load(y_offset);
        trial_totals[2 * v] += d_y * chosen;
        trial_totals[2 * v + 1] += d_y;
        for (int32_t tap = 0; tap < taps; ++tap) {
          if (sources[tap] < 0) continue;
          const Size i = x_offset + sources[tap] * features;
          d_x.store(i, d_x.load(i) + (argmax == tap ? d_y * scale : Floats{}), features - f);
        }
      }
    }
    for (Size i = 0; kGradient && i < 2 * width; ++i) totals[i] += std::exchange(trial_totals[i], Floats{});
  }

  for (Size v = 0; kGradient && v < width; ++v)
    for (int k : {0, 1}) call.output(1 + k).store(v * kLanes, totals[2 * v + k], features - v * kLanes);
}

}  // namespace

// Inputs: x, the (feature,) scale and shift, and the table. Output: the maxima.
KERNEL(indexed_max_pool) { max_pool<false>(call); }

// Inputs: those above, and the gradient of the maxima. Outputs: d_x, d_scale, d_shift.
KERNEL(indexed_max_pool_gradient) { max_pool<true>(call); }
