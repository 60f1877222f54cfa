// Scale, shift, activate and reduce blocks of time, in one pass over a (trial, time, feature) array.
// Called by fused_pool.py. The lanes of a vector are eight features.
#include "activation.h"

namespace {

enum Reduction { kSum, kSumAndSquare, kMaximum };
enum Setting { kActivationSetting, kReductionSetting, kBlockSetting };

constexpr Size kFloatsAtOnce = 4096;  // few enough to stay in the cache until all their features are read

template <int kActivation, int kReduction, bool kGradient>
void reduce_blocks(Call call) {
  const Array x = call.input(0), scales = call.input(1), shifts = call.input(2);
  // Forward, `pooled` and `squares` are the outputs. With kGradient they are those outputs' gradients.
  const Array pooled = kGradient ? call.input(4) : call.output(0);
  const Array d_x = call.output(0);
  const Array squares = kReduction == kSumAndSquare ? (kGradient ? call.input(5) : call.output(1)) : pooled;
  const Size block = call.input(3).settings()[kBlockSetting];
  const Size length = x.shape[1], features = x.shape[2], blocks = pooled.shape[1];
  const Size blocks_at_once = std::max<Size>(1, kFloatsAtOnce / (block * features));
  Floats* totals = scratch(2 * count_vectors(features));  // (vector of features, d_scale or d_shift)

  for (Size trial = 0; trial < x.shape[0]; ++trial)
    for (Size start = 0; start < blocks; start += blocks_at_once)
      for (Size f = 0; f < features; f += kLanes) {
        const Floats scale = scales.load(f), shift = shifts.load(f);
        Floats d_scale = {}, d_shift = {};
        for (Size b = start; b < std::min(blocks, start + blocks_at_once); ++b) {
          const Size begin = (trial * length + b * block) * features + f;
          const Size pooled_offset = (trial * blocks + b) * features + f;
          const Size end = begin + std::min(block, length - b * block) * features;

          // Reduce the block. Of the gradients, only that of a maximum needs the result.
          Floats result = kReduction == kMaximum ? broadcast(-__builtin_inff()) : Floats{};
          Floats square = {};
          for (Size i = begin; i < end && (!kGradient || kReduction == kMaximum); i += features) {
            const Floats a = activate<kActivation>(x.load(i) * scale + shift);
            if (kReduction == kMaximum) {
              result = (a > result) | (a != a) ? a : result;  // a NaN is passed on
            } else {
              result += a;
              square += a * a;
            }
          }
          if (!kGradient) {
            pooled.store(pooled_offset, result, features - f);
            if (kReduction == kSumAndSquare) squares.store(pooled_offset, square, features - f);
            continue;
          }

          Floats d_result = pooled.load(pooled_offset);
          const Floats twice_d_square = 2.f * squares.load(pooled_offset);
          for (Size i = begin; i < end; i += features) {
            const Floats value = x.load(i);
            const Floats z = value * scale + shift;
            const Floats a = activate<kActivation>(z);
            Floats gradient = kReduction == kSumAndSquare ? d_result + a * twice_d_square : d_result;
            if (kReduction == kMaximum) {
              gradient = a == result ? d_result : Floats{};
              d_result -= gradient;  // only the first of equal values gets it
            }
            gradient *= derivative<kActivation>(z, a);
            d_scale += gradient * value;
            d_shift += gradient;
            d_x.store(i, gradient * scale, features - f);
          }
        }
        totals[2 * f / kLanes] += d_scale;
        totals[2 * f / kLanes + 1] += d_shift;
      }

  for (Size f = 0; kGradient && f < features; f += kLanes)
    for (int k : {0, 1}) call.output(1 + k).store(f, totals[2 * f / kLanes + k], features - f);
}

template <bool kGradient>
void dispatch(Call call) {
  static void (*const sums[][2])(Call) = {  // by activation and reduction
      {reduce_blocks<kLinear, kSum, kGradient>, reduce_blocks<kLinear, kSumAndSquare, kGradient>},
      {reduce_blocks<kElu, kSum, kGradient>, reduce_blocks<kElu, kSumAndSquare, kGradient>},
      {reduce_blocks<kRelu, kSum, kGradient>, reduce_blocks<kRelu, kSumAndSquare, kGradient>},
      {reduce_blocks<kSwish, kSum, kGradient>, reduce_blocks<kSwish, kSumAndSquare, kGradient>},
      {reduce_blocks<kExpm1Elu, kSum, kGradient>, nullptr}};
  const int32_t* settings = call.input(3).settings();
  const auto run = settings[kReductionSetting] == kMaximum
                       ? reduce_blocks<kLinear, kMaximum, kGradient>
                       : sums[settings[kActivationSetting]][settings[kReductionSetting]];
  run(call);
}

}  // namespace

// Inputs: x, the (feature,) scale and shift, and the settings (activation, reduction, block).
// Outputs: the (trial, block, feature) sums or maxima, and for kSumAndSquare the sums of squares.
KERNEL(pool) { dispatch<false>(call); }

// Inputs: those above, and the gradient of each output above. Outputs: d_x, d_scale, d_shift.
KERNEL(pool_gradient) { dispatch<true>(call); }
