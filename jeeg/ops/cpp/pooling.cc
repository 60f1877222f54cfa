// Scale, shift, activate and reduce blocks of time, in one pass over a (trial, time, feature) array.
// Called by fused_pool.py. The lanes of a vector are eight features.
#include "common.h"

namespace {

enum Activation { kLinear, kElu, kRelu, kSwish, kExpm1Elu, kTanhGelu, kErfGelu };
enum Reduction { kSum, kSumAndSquare, kMaximum };
enum Setting { kActivationSetting, kReductionSetting, kBlockSetting };

constexpr Size kFloatsAtOnce = 4096;  // few enough to stay in the cache until all their features are read

// exp(z) - 1 for z <= 0. Near zero it is the Taylor series, which keeps the relative error small.
INLINE Floats fast_expm1(Floats z) {
  const Floats series = (((z * (1.f / 720) + 1.f / 120) * z + 1.f / 24) * z + 1.f / 6) * z + 0.5f;
  return z > -0.25f ? series * z * z + z : fast_exp(z) - 1.f;
}

// The tanh form of the GELU is z sigmoid(kGeluLinear z + kGeluCubic z^3).
constexpr float kGeluLinear = 1.59576912f;  // 2 sqrt(2 / pi)
constexpr float kGeluCubic = 0.044715f * kGeluLinear;
INLINE Floats tanh_gelu_gate(Floats z) { return sigmoid(z * (kGeluLinear + kGeluCubic * z * z)); }

INLINE Floats normal_density(Floats z) { return 0.39894228f * fast_exp(-0.5f * z * z); }

// The normal distribution function, within 1e-7 (Abramowitz and Stegun's formula 26.2.17).
INLINE Floats normal_cdf(Floats z) {
  const Floats t = 1.f / (1.f + 0.2316419f * (z < 0.f ? -z : z));
  const Floats series = (((1.330274429f * t - 1.821255978f) * t + 1.781477937f) * t - 0.356563782f) * t;
  const Floats tail = normal_density(z) * (series + 0.31938153f) * t;
  return z < 0.f ? tail : 1.f - tail;
}

template <int kActivation>
INLINE Floats activate(Floats z) {
  if (kActivation == kExpm1Elu) return z > 0.f ? z : fast_expm1(z);
  if (kActivation == kTanhGelu) return z * tanh_gelu_gate(z);
  if (kActivation == kErfGelu) return z * normal_cdf(z);
  if (kActivation == kSwish) return z * sigmoid(z);
  if (kActivation == kElu) return z > 0.f ? z : fast_exp(z) - 1.f;
  if (kActivation == kRelu) return z < 0.f ? Floats{} : z;
  return z;
}

template <int kActivation>
INLINE Floats derivative(Floats z, Floats activated) {
  if (kActivation == kSwish) return activated + sigmoid(z) * (1.f - activated);
  if (kActivation == kErfGelu) return normal_cdf(z) + z * normal_density(z);
  if (kActivation == kTanhGelu) {
    const Floats gate = tanh_gelu_gate(z);
    return gate + activated * (1.f - gate) * (kGeluLinear + 3 * kGeluCubic * z * z);
  }
  if (kActivation == kElu || kActivation == kExpm1Elu) return activated > 0.f ? broadcast(1) : activated + 1.f;
  if (kActivation == kRelu) return activated > 0.f ? broadcast(1) : Floats{};
  return broadcast(1);
}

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
      {reduce_blocks<kExpm1Elu, kSum, kGradient>, reduce_blocks<kExpm1Elu, kSumAndSquare, kGradient>},
      {reduce_blocks<kTanhGelu, kSum, kGradient>, reduce_blocks<kTanhGelu, kSumAndSquare, kGradient>},
      {reduce_blocks<kErfGelu, kSum, kGradient>, reduce_blocks<kErfGelu, kSumAndSquare, kGradient>}};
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
