// The passes of a batch norm and a layer norm, in wide vectors. Called by fused_norm.py.
//
// The first two kernels read an array as flat, in periods that are whole vectors and whole rows of features.
// So no lane is idle, however few the features are.
#include "activation.h"

namespace {

constexpr Size kFloatsAtOnce = 4096;  // sums are added up in two levels, to keep their rounding errors small

// Read the first `count` lanes, or all if `count` is larger. The others are zero.
INLINE Wide load_some(const float* from, Size count) {
  if (__builtin_expect(count >= kWideLanes, 1)) return load_vector<Wide>(from);
  volatile float lanes[kWideLanes];  // volatile for the reason given in `Array::load`
  for (Size lane = 0; lane < kWideLanes; ++lane) lanes[lane] = lane < count ? from[lane] : 0;
  return ((volatile Unaligned<Wide>*)lanes)->values;
}

INLINE void store_some(float* to, Wide values, Size count) {
  if (__builtin_expect(count >= kWideLanes, 1)) return store_vector(to, values);
  volatile float lanes[kWideLanes];
  ((volatile Unaligned<Wide>*)lanes)->values = values;
  for (Size lane = 0; lane < count; ++lane) to[lane] = lanes[lane];
}

// Call visit(index, place in the period, first, second) for each vector. What it adds to `first` and `second`
// is summed over the periods into the two outputs, unless they are null.
template <typename Visit>
INLINE void for_each_vector(Size size, Size period, float* first_sums, float* second_sums, Visit visit) {
  const Size step = std::max<Size>(4, kFloatsAtOnce / period) * period;
  std::vector<double> totals(first_sums ? 2 * period : 0);
  float* partial = (float*)scratch(2 * period / kLanes);
  for (Size start = 0, n_steps = 1; start < size; start += step, ++n_steps) {
    const Size end = std::min(size, start + step);
    for (Size begin = start; begin < end; begin += period)
      for (Size place = 0; place < std::min(period, end - begin); place += kWideLanes)
        visit(begin + place, place, *(Wide*)(partial + place), *(Wide*)(partial + period + place));
    if (first_sums && (n_steps % 8 == 0 || end == size))
      for (Size i = 0; i < 2 * period; ++i) totals[i] += std::exchange(partial[i], 0.f);
  }
  if (!first_sums) return;
  std::copy_n(totals.data(), period, first_sums);
  std::copy_n(totals.data() + period, period, second_sums);
}

template <int kActivation, bool kGradient>
void scale_and_activate(Call call) {
  const Array x = call.input(0), scales = call.input(1), shifts = call.input(2), result = call.output(0);
  const float* d_y = kGradient ? call.input(4).data : nullptr;
  float* d_scales = kGradient ? call.output(1).data : nullptr;
  float* d_shifts = kGradient ? call.output(2).data : nullptr;
  auto visit = [=](Size i, Size place, Wide& d_scale, Wide& d_shift) __attribute__((always_inline)) {
    const Wide value = load_some(x.data + i, x.size - i);
    const Wide scale = load_vector<Wide>(scales.data + place);
    const Wide z = value * scale + load_vector<Wide>(shifts.data + place);
    const Wide activated = activate<kActivation>(z);
    if (!kGradient) return store_some(result.data + i, activated, x.size - i);
    const Wide gradient = load_some(d_y + i, x.size - i) * derivative<kActivation>(z, activated);
    d_scale += gradient * value;
    d_shift += gradient;
    store_some(result.data + i, gradient * scale, x.size - i);
  };
  for_each_vector(x.size, scales.size, d_scales, d_shifts, visit);
}

template <bool kGradient>
void dispatch(Call call) {
  static void (*const by_activation[])(Call) = {
      scale_and_activate<kLinear, kGradient>,   scale_and_activate<kElu, kGradient>,
      scale_and_activate<kRelu, kGradient>,     scale_and_activate<kSwish, kGradient>,
      scale_and_activate<kExpm1Elu, kGradient>, scale_and_activate<kTanhGelu, kGradient>,
      scale_and_activate<kErfGelu, kGradient>};
  by_activation[call.input(3).settings()[0]](call);
}

// The mean of term(offset in the row) over a row of `features`, which kLanes divides.
template <typename Term>
INLINE float row_mean(Size features, Term term) {
  Floats total = {};
  for (Size f = 0; f < features; f += kLanes) total += term(f);
  return reduce_lanes(total, [](auto a, auto b) { return a + b; }) * (1.f / features);
}

}  // namespace

// Inputs: x, the scale and the shift for one period, and the setting (activation). Output: y.
KERNEL(activation) { dispatch<false>(call); }

// Inputs: those above, and d_y. Outputs: d_x, d_scale, d_shift.
KERNEL(activation_gradient) { dispatch<true>(call); }

// Input: x. Outputs: the sums and the sums of squares for each place in a period.
KERNEL(sums) {
  const Array x = call.input(0), sums = call.output(0);
  auto visit = [=](Size i, Size, Wide& total, Wide& total_square) __attribute__((always_inline)) {
    const Wide value = load_some(x.data + i, x.size - i);
    total += value;
    total_square += value * value;
  };
  for_each_vector(x.size, sums.size, sums.data, call.output(1).data, visit);
}

// Inputs: (row, feature) x, and epsilon. Outputs: each row less its mean and times a factor, and the (row,)
// factors 1 / sqrt(variance + epsilon).
KERNEL(standardize) {
  const Array x = call.input(0), y = call.output(0), factors = call.output(1);
  const float epsilon = call.input(1).data[0];
  const Size features = x.shape[1];
  for (Size row = 0; row < x.shape[0]; ++row) {
    const float* from = x.data + row * features;
    const float mean = row_mean(features, [=](Size f) { return load_vector(from + f); });
    auto centered = [=](Size f) { return load_vector(from + f) - mean; };
    const float variance = row_mean(features, [=](Size f) { return centered(f) * centered(f); });
    const float factor = factors.data[row] = 1 / __builtin_sqrtf(variance + epsilon);
    for (Size f = 0; f < features; f += kLanes)
      store_vector(y.data + row * features + f, centered(f) * factor);
  }
}

// Inputs: the two outputs above, and d_y. Output: d_x.
KERNEL(standardize_gradient) {
  const Array all_y = call.input(0), factors = call.input(1), all_d_y = call.input(2), d_x = call.output(0);
  const Size features = all_y.shape[1];
  for (Size row = 0; row < all_y.shape[0]; ++row) {
    auto y = [=](Size f) { return load_vector(all_y.data + row * features + f); };
    auto d_y = [=](Size f) { return load_vector(all_d_y.data + row * features + f); };
    const float mean = row_mean(features, d_y);
    const float slope = row_mean(features, [=](Size f) { return d_y(f) * y(f); });
    for (Size f = 0; f < features; f += kLanes)
      store_vector(d_x.data + row * features + f, (d_y(f) - mean - y(f) * slope) * factors.data[row]);
  }
}
