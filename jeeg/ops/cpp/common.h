// What the kernels share: a SIMD vector of eight floats, access to XLA's buffers, and the entry points.
//
// Arithmetic on `Floats` is lane by lane, and a scalar operand is broadcast (GCC's vector extension).
// `d_x` always means the gradient of the loss with respect to x.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "xla/ffi/api/c_api.h"

#if !(defined(__AVX2__) && defined(__FMA__)) && !defined(__aarch64__)
#error "The kernels need AVX2 with FMA, or a 64-bit Arm processor."
#endif

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))  // for a hot loop, which needs all the registers
#define UNROLLED _Pragma("GCC unroll 32")

using Size = int64_t;
constexpr Size kLanes = 8;  // LANES of ops/cost_model.py
typedef float Floats __attribute__((vector_size(32)));
typedef uint32_t Uints __attribute__((vector_size(32)));
typedef int32_t Mask __attribute__((vector_size(32)));

// The widest vector that the processor has, for the loops that are limited by arithmetic.
#ifdef __AVX512F__
typedef float Wide __attribute__((vector_size(64)));
#else
typedef Floats Wide;
#endif
constexpr Size kWideLanes = sizeof(Wide) / sizeof(float);

template <typename Vector>
struct __attribute__((packed)) Unaligned {
  Vector values;
};

template <typename Vector = Floats>
INLINE Vector load_vector(const float* from) {
  return ((const Unaligned<Vector>*)from)->values;
}
template <typename Vector>
INLINE void store_vector(float* to, Vector values) {
  ((Unaligned<Vector>*)to)->values = values;
}
template <typename Vector = Floats>
INLINE Vector broadcast(float value) {
  return value - Vector{};
}
INLINE Size count_vectors(Size floats) { return (floats + kLanes - 1) / kLanes; }
INLINE Mask first_lanes(Size count) { return Mask{0, 1, 2, 3, 4, 5, 6, 7} < int32_t(count); }

// exp(x) for x <= 0, with a relative error of about 3e-7 where the result is not tiny. A NaN stays a NaN.
// It writes x = n ln(2) + r with an integer n, so that exp(x) = 2^n exp(r).
template <typename Vector>
INLINE Vector fast_exp(Vector x) {
  typedef uint32_t Bits __attribute__((vector_size(sizeof(Vector))));
  constexpr float kMinArgument = -87.f;  // below this the result is not a normal float
  constexpr float kLog2E = 1.44269504f;
  constexpr float kLn2 = 0.693147182f;
  constexpr float kRounder = 12582912.f;  // 1.5 * 2^23: adding it leaves the nearest integer in the low bits
  constexpr uint32_t kMantissaBits = 23;
  constexpr uint32_t kExponentBias = 127;

  x = broadcast<Vector>(kMinArgument) > x ? broadcast<Vector>(kMinArgument) : x;
  const Vector rounded = x * kLog2E + kRounder;
  const Vector n = rounded - kRounder;
  const Vector r = x - n * kLn2;
  // The Taylor series of exp(r), in three parts that do not wait for each other.
  const Vector square = r * r;
  const Vector high_terms = r * (1.f / 120) + 1.f / 24 + square * (1.f / 720);
  const Vector series = (high_terms * square + (r * (1.f / 6) + 0.5f)) * square + (r + 1.f);
  return series * (Vector)(((Bits)rounded << kMantissaBits) + (kExponentBias << kMantissaBits));
}

template <typename Vector>
INLINE Vector sigmoid(Vector x) {
  const Vector exp_minus_abs = fast_exp(x < 0.f ? x : -x);
  return (x < 0.f ? exp_minus_abs : broadcast<Vector>(1)) / (exp_minus_abs + 1.f);
}

// Combine the lanes of a vector, half with half.
template <typename Vector, typename Combine>
INLINE float reduce_lanes(Vector values, Combine combine) {
  if constexpr (sizeof(Vector) == 2 * sizeof(float)) {
    return combine(float(values[0]), float(values[1]));
  } else {
    typedef float Half __attribute__((vector_size(sizeof(Vector) / 2)));
    const union {
      Vector whole;
      Half halves[2];
    } parts{values};
    return reduce_lanes(Half(combine(parts.halves[0], parts.halves[1])), combine);
  }
}

// A row-major buffer of XLA's. Its rows need not be whole vectors, and no access passes its end.
struct Array {
  float* data;
  const int64_t* shape;
  Size size = 1;

  explicit Array(void* buffer) {
    const auto* xla_buffer = static_cast<XLA_FFI_Buffer*>(buffer);
    data = static_cast<float*>(xla_buffer->data);
    shape = xla_buffer->dims;
    for (Size axis = 0; axis < xla_buffer->rank; ++axis) size *= shape[axis];
  }

  // The contents of an array that `pack_settings` made.
  const int32_t* settings() const { return reinterpret_cast<int32_t*>(data); }

  // Lanes past the end of a row hold the next row, which no kernel mixes into a valid lane.
  INLINE Floats load(Size offset) const {
    if (__builtin_expect(offset + kLanes <= size, 1)) return load_vector(data + offset);
    // Volatile, or this becomes a call of memcpy, and every caller keeps its vectors on the stack for it.
    volatile float tail[kLanes];
    for (Size lane = 0; lane < kLanes; ++lane) tail[lane] = offset + lane < size ? data[offset + lane] : 0;
    return ((volatile Unaligned<Floats>*)tail)->values;
  }

  // Write the first `count` lanes, or all of them if `count` is larger.
  INLINE void store(Size offset, Floats values, Size count = kLanes) const {
    if (count >= kLanes) {
      store_vector(data + offset, values);
    } else if (__builtin_expect(offset + kLanes <= size, 1)) {
      store_vector(data + offset, first_lanes(count) ? values : load_vector(data + offset));
    } else {
      volatile float tail[kLanes];
      ((volatile Unaligned<Floats>*)tail)->values = values;
      for (Size lane = 0; lane < count; ++lane) data[offset + lane] = tail[lane];
    }
  }

  // A strided pass defeats the processor's own prefetching. An address past the end is harmless.
  INLINE void prefetch(Size offset) const {
    __builtin_prefetch((const void*)(uintptr_t(data) + offset * sizeof(float)));
  }
};

// The inputs and outputs of one call from XLA.
struct Call {
  XLA_FFI_CallFrame* frame;
  Array input(int index) const { return Array(frame->args.args[index]); }
  Array output(int index) const { return Array(frame->rets.rets[index]); }
};

// Return `count` zeroed vectors of working memory, which are valid until the thread's next call of this.
inline Floats* scratch(Size count) {
  struct alignas(64) Cell {
    float values[2 * kLanes];
  };
  static thread_local std::vector<Cell> memory;
  if (2 * Size(memory.size()) < count) memory.resize(count / 2 + 1);
  return static_cast<Floats*>(std::memset(memory.data(), 0, count * sizeof(Floats)));
}

// XLA first calls a handler only to ask for its FFI version. Answer, and return whether this was that call.
inline bool answer_version_query(XLA_FFI_CallFrame* frame) {
  auto* extension = frame->extension_start;
  if (!extension || extension->type != XLA_FFI_Extension_Metadata) return false;
  auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(extension)->metadata;
  metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
  metadata->traits = 0;
  return true;
}

// `KERNEL(name) { ... }` exports the handler `jeeg_name`. Its body gets a `Call call`.
#define KERNEL(name)                                                \
  static void name(Call call);                                      \
  extern "C" XLA_FFI_Error* jeeg_##name(XLA_FFI_CallFrame* frame) { \
    if (!answer_version_query(frame)) name(Call{frame});            \
    return nullptr;                                                 \
  }                                                                 \
  static void name(Call call)
