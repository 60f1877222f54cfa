// Attention with dropout, whose weights are never stored. Called by fused_attention.py.
//
// The lanes of a vector are a block of eight queries of one head. D is the number of features of a head,
// rounded up to a multiple of four.
#include "common.h"

namespace {

// The constants of ops/random.py.
constexpr uint32_t kCounterMultiplier = 0x9E3779B1;
constexpr uint32_t kMurmurMultiplier1 = 0x85EBCA6B;
constexpr uint32_t kMurmurMultiplier2 = 0xC2B2AE35;
constexpr double kHashRange = 4294967296.;  // 2^32

// One head of one trial in (trial, token, head, feature) arrays.
template <int D>
struct Head {
  Size queries, keys, heads, features, trial, head;
  // For dropout: see `DropoutMask`. The strides are already multiplied by kCounterMultiplier.
  uint32_t first_bits, second_word, query_stride, key_stride, threshold;

  Size offset(Size tokens, Size token) const { return ((trial * tokens + token) * heads + head) * features; }
  Size logsumexp_offset(Size query) const { return (trial * heads + head) * queries + query; }

  // Copy the keys or the values into a (key, D) array.
  void read_keys(const Array& from, float* to) const {
    for (Size key = 0; key < keys; ++key)
      for (Size d = 0; d < features; ++d) to[key * D + d] = from.data[offset(keys, key) + d];
  }
  // Copy the block of queries that starts at `first` into D vectors.
  void read_queries(const Array& from, Size first, Floats* to) const {
    std::fill_n(to, D, Floats{});
    for (Size lane = 0; lane < std::min(kLanes, queries - first); ++lane)
      for (Size d = 0; d < features; ++d) to[d][lane] = from.data[offset(queries, first + lane) + d];
  }
  void write_queries(const Floats* from, Size first, const Array& to) const {
    for (Size lane = 0; lane < std::min(kLanes, queries - first); ++lane)
      for (Size d = 0; d < features; ++d) to.data[offset(queries, first + lane) + d] = from[d][lane];
  }
  // `DropoutMask::bits` at the first key, for the block of queries that starts at `first`.
  Uints dropout_bits(Size first) const {
    return (Uints{0, 1, 2, 3, 4, 5, 6, 7} + uint32_t(first)) * query_stride + first_bits;
  }
  // An even count lets `weighted_sum` take two keys at once.
  Size padded_keys() const { return keys + keys % 2; }
};

// Set scores[key] to the dot product of each query with rows[key], and return the maximum over the keys.
template <int D>
NOINLINE Floats dot_products(const Floats* queries, const float* rows, Size keys, Floats* scores) {
  Floats q[D];
  Floats maximum = broadcast(-__builtin_inff());
  UNROLLED for (int d = 0; d < D; ++d) q[d] = queries[d];
  for (Size key = 0; key < keys; ++key, rows += D) {
    Floats even = q[0] * rows[0];
    Floats odd = q[1] * rows[1];
    UNROLLED for (int d = 2; d < D; d += 2) {
      even += q[d] * rows[d];
      odd += q[d + 1] * rows[d + 1];
    }
    const Floats score = even + odd;
    scores[key] = score;
    maximum = score > maximum ? score : maximum;
  }
  return maximum;
}

// to[d] = the sum over the keys of weights[key] * rows[key, d].
template <int D>
NOINLINE void weighted_sum(const Floats* weights, const float* rows, Size keys, Floats* to) {
  constexpr int kKeysAtOnce = D > 4 ? 1 : 2;  // enough independent sums to hide their latency
  Floats sums[kKeysAtOnce * D] = {};
  for (Size key = 0; key < keys; key += kKeysAtOnce, rows += kKeysAtOnce * D)
    UNROLLED for (int i = 0; i < kKeysAtOnce * D; ++i) sums[i] += weights[key + i / D] * rows[i];
  UNROLLED for (int d = 0; d < D; ++d)
    to[d] = kKeysAtOnce == 1 ? sums[d] : sums[d] + sums[kKeysAtOnce * D - D + d];
}

// Replace each score by exp(score - shift), and return their sum.
NOINLINE Floats exponentiate(Floats* scores, Floats shift, Size keys) {
  Floats total = {};
  for (Size key = 0; key < keys; ++key) {
    const Floats weight = fast_exp(scores[key] - shift);
    scores[key] = weight;
    total += weight;
  }
  return total;
}

// ops.random.hash_counters for one key after another. Its first product is updated by addition.
struct DropoutMask {
  Uints bits;  // counter * kCounterMultiplier + the random key's first word
  uint32_t key_stride, second_word, threshold;

  // Zero the lanes of `weight` that are dropped, and move on to the next key.
  INLINE Floats apply_next(Floats weight) {
    const Uints mixed = (bits ^ (bits >> 16)) * kMurmurMultiplier1 + second_word;
    bits += key_stride;
    return (Floats)((Mask)weight & ((mixed ^ (mixed >> 13)) * kMurmurMultiplier2 >= threshold));
  }
};

NOINLINE void apply_dropout(Floats* weights, DropoutMask mask, Size keys) {
  for (Size key = 0; key < keys; ++key) weights[key] = mask.apply_next(weights[key]);
}

// Apply dropout to `weights`, and turn `gradients` from those of the result into those of the scores.
NOINLINE void softmax_backward(Floats* weights, Floats* gradients, Floats softmax_term, DropoutMask mask,
                               Size keys) {
  for (Size key = 0; key < keys; ++key) {
    const Floats weight = weights[key];
    const Floats after_dropout = mask.threshold ? mask.apply_next(weight) : weight;
    weights[key] = after_dropout;
    gradients[key] = after_dropout * gradients[key] - weight * softmax_term;
  }
}

template <int D>
void forward(const Head<D> h, Call call, float dropout_scale) {
  Floats* scores = scratch(h.padded_keys() + 2 * count_vectors(h.padded_keys() * D));
  float* keys = reinterpret_cast<float*>(scores + h.padded_keys());
  float* values = keys + h.padded_keys() * D;
  h.read_keys(call.input(1), keys);
  h.read_keys(call.input(2), values);
  const Array query = call.input(0), result = call.output(0), logsumexp = call.output(1);

  for (Size first = 0; first < h.queries; first += kLanes) {
    Floats q[D], y[D];
    h.read_queries(query, first, q);
    const Floats max_score = dot_products<D>(q, keys, h.keys, scores);
    const Floats total = exponentiate(scores, max_score, h.keys);
    if (h.threshold)
      apply_dropout(scores, {h.dropout_bits(first), h.key_stride, h.second_word, h.threshold}, h.keys);
    weighted_sum<D>(scores, values, h.keys, y);
    for (int d = 0; d < D; ++d) y[d] *= dropout_scale / total;
    h.write_queries(y, first, result);
    for (Size lane = 0; lane < std::min(kLanes, h.queries - first); ++lane)
      logsumexp.data[h.logsumexp_offset(first + lane)] = max_score[lane] + __builtin_logf(total[lane]);
  }
}

// For each key and feature d, add the sum over the blocks of weights[block, key] * queries[block, d].
// `to` is (d / 2, key, d % 2), and its lanes are not yet added up.
template <int D, int kBlocks>
NOINLINE void accumulate_per_key(const Floats* weights, const Floats (*queries)[D], Size keys, Floats* to) {
  for (int d = 0; d < D; d += 2) {
    Floats q[kBlocks][2];
    UNROLLED for (int block = 0; block < kBlocks; ++block) {
      q[block][0] = queries[block][d];
      q[block][1] = queries[block][d + 1];
    }
    Floats* sums = to + d * keys;
    for (Size key = 0; key < keys; ++key) {
      Floats even = sums[2 * key];
      Floats odd = sums[2 * key + 1];
      UNROLLED for (int block = 0; block < kBlocks; ++block) {
        const Floats weight = weights[block * keys + key];
        even += weight * q[block][0];
        odd += weight * q[block][1];
      }
      sums[2 * key] = even;
      sums[2 * key + 1] = odd;
    }
  }
}

// The weights are computed again from the queries, the keys and the forward pass's logsumexp.
template <int D>
void backward(const Head<D> h, Call call, float dropout_scale) {
  constexpr int kBlocks = 4;  // blocks of queries for each pass over d_keys and d_values
  const Size padded_keys = h.padded_keys();
  Floats* weights = scratch((2 * kBlocks + 2 * D) * padded_keys + 2 * count_vectors(padded_keys * D));
  Floats* d_scores = weights + kBlocks * padded_keys;
  Floats* d_keys = d_scores + kBlocks * padded_keys;
  Floats* d_values = d_keys + D * padded_keys;
  float* keys = reinterpret_cast<float*>(d_values + D * padded_keys);
  float* values = keys + padded_keys * D;
  h.read_keys(call.input(1), keys);
  h.read_keys(call.input(2), values);
  const Array query = call.input(0), result = call.input(5), logsumexp = call.input(6);
  const Array d_result = call.input(7);

  for (Size start = 0; start < h.queries; start += kBlocks * kLanes) {
    // A block past the last query stays zero, and so adds nothing.
    Floats q[kBlocks][D] = {}, d_y[kBlocks][D] = {};
    for (Size block = 0, first = start; block < kBlocks && first < h.queries; ++block, first += kLanes) {
      Floats buffer[D];          // first the result, and then the gradient of the queries
      Floats softmax_term = {};  // the part of the softmax's gradient that all keys have
      Floats* weight = weights + block * padded_keys;
      Floats* d_score = d_scores + block * padded_keys;
      h.read_queries(query, first, q[block]);
      h.read_queries(d_result, first, d_y[block]);
      h.read_queries(result, first, buffer);
      for (int d = 0; d < D; ++d) {
        softmax_term += d_y[block][d] * buffer[d];
        d_y[block][d] *= dropout_scale;
      }
      const Floats shift =
          first_lanes(h.queries - first) ? logsumexp.load(h.logsumexp_offset(first)) : Floats{};
      dot_products<D>(q[block], keys, h.keys, weight);
      exponentiate(weight, shift, h.keys);
      dot_products<D>(d_y[block], values, h.keys, d_score);
      softmax_backward(weight, d_score, softmax_term,
                       {h.dropout_bits(first), h.key_stride, h.second_word, h.threshold}, h.keys);
      weighted_sum<D>(d_score, keys, h.keys, buffer);
      h.write_queries(buffer, first, call.output(0));
    }
    accumulate_per_key<D, kBlocks>(d_scores, q, padded_keys, d_keys);
    accumulate_per_key<D, kBlocks>(weights, d_y, padded_keys, d_values);
  }

  // Add up the lanes of d_keys (output 1) and of d_values (output 2).
  for (int output : {1, 2}) {
    const Array to = call.output(output);
    for (Size key = 0; key < h.keys; ++key)
      for (Size d = 0; d < h.features; ++d) {
        const Floats v = (output == 1 ? d_keys : d_values)[(d & ~1) * padded_keys + 2 * key + (d & 1)];
        to.data[h.offset(h.keys, key) + d] =
            ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
      }
  }
}

enum DropoutSetting { kThreshold, kHeadStride, kQueryStride, kKeyStride };

template <int D>
void run_all_heads(Call call, bool is_backward) {
  const int64_t* shape = call.input(0).shape;  // (trial, query, head, feature)
  const auto* words = (const uint32_t*)call.input(3).data;
  const auto* dropout = (const uint32_t*)call.input(4).data;
  const float dropout_scale = 1 / (1 - dropout[kThreshold] / kHashRange);
  for (Size trial = 0; trial < shape[0]; ++trial)
    for (Size head = 0; head < shape[2]; ++head) {
      const Head<D> h{
          /*queries=*/shape[1],
          /*keys=*/call.input(1).shape[1],
          /*heads=*/shape[2],
          /*features=*/shape[3],
          trial,
          head,
          /*first_bits=*/words[2 * trial] + uint32_t(head) * dropout[kHeadStride] * kCounterMultiplier,
          /*second_word=*/words[2 * trial + 1],
          dropout[kQueryStride] * kCounterMultiplier,
          dropout[kKeyStride] * kCounterMultiplier,
          dropout[kThreshold]};
      if (is_backward) backward(h, call, dropout_scale);
      else forward(h, call, dropout_scale);
    }
}

void dispatch(Call call, bool is_backward) {
  const Size features = call.input(0).shape[3];
  void (*run)(Call, bool);
  if (features <= 4) run = run_all_heads<4>;
  else if (features <= 8) run = run_all_heads<8>;
  else if (features <= 12) run = run_all_heads<12>;
  else run = run_all_heads<16>;
  run(call, is_backward);
}

}  // namespace

// Inputs: query, key, value, words, dropout_settings (see fused_attention.py).
// Outputs: the result, and the (trial, head, query) logsumexp of the scores.
KERNEL(attention) { dispatch(call, /*is_backward=*/false); }

// Inputs: those above, the two outputs above, and d_result. Outputs: d_query, d_key, d_value.
KERNEL(attention_gradient) { dispatch(call, /*is_backward=*/true); }
