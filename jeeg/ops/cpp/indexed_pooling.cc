// Max pooling of any geometry, after a scale and a shift of each feature. Called by indexed_pool.py.
//
// The arrays and the table are those of indexed_convolution.cc. The lanes of a vector are features.
#include "common.h"

namespace {

// A Vector that is not `Floats` must divide the features.
template <bool kGradient, typename Vector>
void max_pool(Call call) {
  typedef int32_t Integers __attribute__((vector_size(sizeof(Vector))));
  constexpr Size kStep = sizeof(Vector) / sizeof(float);
  auto load = [](const Array& array, Size offset) __attribute__((always_inline)) {
    if constexpr (kStep == kLanes) return array.load(offset);
    else return load_vector<Vector>(array.data + offset);
  };
  auto store = [](const Array& array, Size offset, Vector values, Size count) __attribute__((always_inline)) {
    if constexpr (kStep == kLanes) array.store(offset, values, count);
    else store_vector(array.data + offset, values);
  };

  const Array x = call.input(0), scales = call.input(1), shifts = call.input(2), table = call.input(3);
  const Array y = kGradient ? call.input(4) : call.output(0);  // with kGradient, the gradient of y
  const Array d_x = call.output(0);
  const Size features = x.shape[2], length = table.shape[0], taps = table.shape[1];
  const Size trial_size = x.shape[1] * features, width = (features + kStep - 1) / kStep;
  // The gradients of the scale and the shift, for each vector of features: in all, and in one trial.
  Vector* totals = (Vector*)scratch(4 * width * kStep / kLanes);
  Vector* trial_totals = totals + 2 * width;

  for (Size trial = 0; trial < x.shape[0]; ++trial) {
    if (kGradient) std::fill_n(d_x.data + trial * trial_size, trial_size, 0.f);
    for (Size position = 0; position < length; ++position) {
      const int32_t* sources = table.settings() + position * taps;
      for (Size v = 0, f = 0; v < width; ++v, f += kStep) {
        const Vector scale = load(scales, f), shift = load(shifts, f);
        const Size x_offset = trial * trial_size + f, y_offset = (trial * length + position) * features + f;
        Vector maximum = broadcast<Vector>(-__builtin_inff()), chosen = {};
        Integers argmax = Integers{} - 1;
        for (int32_t tap = 0; tap < taps; ++tap) {
          if (sources[tap] < 0) continue;
          const Vector value = load(x, x_offset + sources[tap] * features);
          const Vector z = value * scale + shift;
          // The first of equal values wins.
          chosen = z > maximum ? value : chosen;
          argmax = z > maximum ? Integers{} + tap : argmax;
          maximum = z > maximum ? z : maximum;
          maximum = z == z ? maximum : z;  // a NaN is passed on
        }
        if (!kGradient) {
          store(y, y_offset, maximum, features - f);
          continue;
        }

        const Vector d_y = argmax < 0 ? Vector{} : load(y, y_offset);
        trial_totals[2 * v] += d_y * chosen;
        trial_totals[2 * v + 1] += d_y;
        for (int32_t tap = 0; tap < taps; ++tap) {
          if (sources[tap] < 0) continue;
          const Size i = x_offset + sources[tap] * features;
          store(d_x, i, load(d_x, i) + (argmax == tap ? d_y * scale : Vector{}), features - f);
        }
      }
    }
    for (Size i = 0; kGradient && i < 2 * width; ++i) totals[i] += std::exchange(trial_totals[i], Vector{});
  }

  for (Size v = 0; kGradient && v < width; ++v)
    for (int k : {0, 1}) store(call.output(1 + k), v * kStep, totals[2 * v + k], features - v * kStep);
}

template <bool kGradient>
void dispatch(Call call) {
  (call.input(0).shape[2] % kWideLanes ? max_pool<kGradient, Floats> : max_pool<kGradient, Wide>)(call);
}

}  // namespace

// Inputs: x, the (feature,) scale and shift, and the table. Output: the maxima.
KERNEL(indexed_max_pool) { dispatch<false>(call); }

// Inputs: those above, and the gradient of the maxima. Outputs: d_x, d_scale, d_shift.
KERNEL(indexed_max_pool_gradient) { dispatch<true>(call); }
