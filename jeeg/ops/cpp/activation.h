// The activations and their derivatives, for vectors of any width.
#pragma once

#include "common.h"

// ACTIVATIONS of fused_norm.py, in its order.
enum Activation { kLinear, kElu, kRelu, kSwish, kExpm1Elu, kTanhGelu, kErfGelu };

// exp(z) - 1 for z <= 0. Near zero it is the Taylor series, which keeps the relative error small.
template <typename Vector>
INLINE Vector fast_expm1(Vector z) {
  const Vector series = (((z * (1.f / 720) + 1.f / 120) * z + 1.f / 24) * z + 1.f / 6) * z + 0.5f;
  return z > -0.25f ? series * z * z + z : fast_exp(z) - 1.f;
}

// The tanh form of the GELU is z sigmoid(kGeluLinear z + kGeluCubic z^3).
constexpr float kGeluLinear = 1.59576912f;  // 2 sqrt(2 / pi)
constexpr float kGeluCubic = 0.044715f * kGeluLinear;

template <typename Vector>
INLINE Vector tanh_gelu_gate(Vector z) {
  return sigmoid(z * (kGeluLinear + kGeluCubic * z * z));
}

template <typename Vector>
INLINE Vector normal_density(Vector z) {
  return 0.39894228f * fast_exp(-0.5f * z * z);
}

// The normal distribution function to about 1e-7, by the polynomial approximation of Zelen and Severo.
template <typename Vector>
INLINE Vector normal_cdf(Vector z) {
  const Vector t = 1.f / (1.f + 0.2316419f * (z < 0.f ? -z : z));
  const Vector series = (((1.330274429f * t - 1.821255978f) * t + 1.781477937f) * t - 0.356563782f) * t;
  const Vector tail = normal_density(z) * (series + 0.31938153f) * t;
  return z < 0.f ? tail : 1.f - tail;
}

template <int kActivation, typename Vector>
INLINE Vector activate(Vector z) {
  if (kActivation == kSwish) return z * sigmoid(z);
  if (kActivation == kElu) return z > 0.f ? z : fast_exp(z) - 1.f;
  if (kActivation == kRelu) return z < 0.f ? Vector{} : z;
  if (kActivation == kExpm1Elu) return z > 0.f ? z : fast_expm1(z);
  if (kActivation == kTanhGelu) return z * tanh_gelu_gate(z);
  if (kActivation == kErfGelu) return z * normal_cdf(z);
  return z;
}

template <int kActivation, typename Vector>
INLINE Vector derivative(Vector z, Vector activated) {
  const Vector one = broadcast<Vector>(1);
  if (kActivation == kSwish) return activated + sigmoid(z) * (1.f - activated);
  if (kActivation == kElu || kActivation == kExpm1Elu) return activated > 0.f ? one : activated + 1.f;
  if (kActivation == kRelu) return activated > 0.f ? one : Vector{};
  if (kActivation == kErfGelu) return normal_cdf(z) + z * normal_density(z);
  if (kActivation == kTanhGelu) {
    const Vector gate = tanh_gelu_gate(z);
    return gate + activated * (1.f - gate) * (kGeluLinear + 3 * kGeluCubic * z * z);
  }
  return one;
}
