// Attention with given masks and heads of any width, whose weights are never stored. Called by
// masked_attention.py. It works on a block of queries of one head at a time, and the lanes are keys.
#include "matmul.h"

namespace {

constexpr Size kQueries = 48;
constexpr Size kKeyMultiple = 16;  // KEY_MULTIPLE of masked_attention.py
constexpr float kMinusInfinity = -__builtin_inff();

typedef int8_t Bytes __attribute__((vector_size(kWideLanes)));
typedef int16_t Shorts __attribute__((vector_size(2 * kWideLanes)));
typedef int32_t WideMask __attribute__((vector_size(sizeof(Wide))));

// A (trial or 1, head or 1, query, padded key) array of booleans. One without keys stands for no mask.
const int8_t* mask_of_head(const Array& mask, Size trial, Size head) {
  if (!mask.size) return nullptr;
  const Size index = trial % mask.shape[0] * mask.shape[1] + head % mask.shape[1];
  return reinterpret_cast<const int8_t*>(mask.data) + index * mask.shape[2] * mask.shape[3];
}

// `values` where the mask is true, and `fill` elsewhere.
INLINE Wide select(const int8_t* mask, Size offset, Wide values, float fill) {
  if (!mask) return values;
  const Bytes bytes = load_vector<Bytes>(reinterpret_cast<const float*>(mask + offset));
#if defined(__clang__) || __GNUC__ >= 9
  // In two steps, since GCC would convert bytes to integers one at a time.
  const WideMask lanes = __builtin_convertvector(__builtin_convertvector(bytes, Shorts), WideMask);
#else  // GCC 8 has no __builtin_convertvector
  WideMask lanes;
  UNROLLED for (int i = 0; i < kWideLanes; ++i) lanes[i] = bytes[i];
#endif
  return lanes != 0 ? values : broadcast<Wide>(fill);
}

constexpr auto larger = [](auto a, auto b) { return a > b ? a : b; };
constexpr auto sum = [](auto a, auto b) { return a + b; };

// One head of one trial of a (trial, token, head, feature) array, as a (token, feature) matrix.
Rows head_of(const Array& array, Size trial, Size head) {
  const Size stride = array.shape[2] * array.shape[3];
  return {array.data + trial * array.shape[1] * stride + head * array.shape[3], stride};
}

void transpose(Rows from, Rows to, Size rows, Size columns) {
  Size row = 0;
  for (; row + kLanes <= rows; row += kLanes)
    for (Size column = 0; column < columns; ++column) {
      Floats values;
      UNROLLED for (int lane = 0; lane < kLanes; ++lane) values[lane] = from.row(row + lane)[column];
      store_vector(to.row(column) + row, values);
    }
  for (; row < rows; ++row)
    for (Size column = 0; column < columns; ++column) to.row(column)[row] = from.row(row)[column];
}

// Turn each row of scores into weights, in place. The masks have rows of `padded_keys`.
NOINLINE void softmax(Rows scores, Size rows, Size keys, Size padded_keys, const int8_t* visible,
                      float fill) {
  float maxima[kQueries], totals[kQueries];
  WideMask lane;
  UNROLLED for (int i = 0; i < kWideLanes; ++i) lane[i] = i;
  for (Size row = 0; row < rows; ++row) {
    Wide maximum = broadcast<Wide>(kMinusInfinity);
    for (Size k = 0; k < padded_keys; k += kWideLanes) {
      float* at = scores.data + row * scores.stride + k;
      Wide score = select(visible, row * padded_keys + k, load_vector<Wide>(at), fill);
      score = lane < int32_t(keys - k) ? score : broadcast<Wide>(kMinusInfinity);
      store_vector(at, score);
      maximum = larger(score, maximum);
    }
    maxima[row] = reduce_lanes(maximum, larger);
  }
  for (Size row = 0; row < rows; ++row) {
    Wide total = {};
    for (Size k = 0; k < padded_keys; k += kWideLanes) {
      float* at = scores.data + row * scores.stride + k;
      const Wide weight = fast_exp(load_vector<Wide>(at) - maxima[row]);
      store_vector(at, weight);
      total += weight;
    }
    totals[row] = reduce_lanes(total, sum);
  }
  for (Size row = 0; row < rows; ++row) {
    const float factor = 1 / totals[row];
    for (Size k = 0; k < padded_keys; k += kWideLanes) {
      float* at = scores.data + row * scores.stride + k;
      store_vector(at, load_vector<Wide>(at) * factor);
    }
  }
}

NOINLINE void apply_dropout(Rows weights, Size rows, Size padded_keys, const int8_t* kept) {
  for (Size row = 0; kept && row < rows; ++row)
    for (Size k = 0; k < padded_keys; k += kWideLanes) {
      float* at = weights.data + row * weights.stride + k;
      store_vector(at, select(kept, row * padded_keys + k, load_vector<Wide>(at), 0));
    }
}

// Turn `gradients` from those of the weights into those of the scores.
NOINLINE void softmax_backward(Rows weights, Rows gradients, Size rows, Size padded_keys,
                               const int8_t* visible) {
  for (Size row = 0; row < rows; ++row) {
    const float* weight = weights.data + row * weights.stride;
    float* gradient = gradients.data + row * gradients.stride;
    Wide total = {};
    for (Size k = 0; k < padded_keys; k += kWideLanes)
      total += load_vector<Wide>(weight + k) * load_vector<Wide>(gradient + k);
    const float shared = reduce_lanes(total, sum);
    for (Size k = 0; k < padded_keys; k += kWideLanes) {
      const Wide d_score = load_vector<Wide>(weight + k) * (load_vector<Wide>(gradient + k) - shared);
      store_vector(gradient + k, select(visible, row * padded_keys + k, d_score, 0));
    }
  }
}

// The features of all three arrays are whole vectors of eight.
template <bool kGradient>
void attend(Call call) {
  const Array query = call.input(0), key = call.input(1), value = call.input(2);
  const float fill = call.input(5).data[0];
  const Size queries = query.shape[1], keys = key.shape[1], features = key.shape[3], outputs = value.shape[3];
  const Size padded_keys = (keys + kKeyMultiple - 1) / kKeyMultiple * kKeyMultiple;
  const Size stride = padded_stride(padded_keys);

  // All of these have a column for each key.
  float* memory = (float*)scratch(2 * (kQueries + features + outputs) * stride / kLanes);
  auto take = [&](Size rows) { return Rows{std::exchange(memory, memory + rows * stride), stride}; };
  const Rows weights = take(kQueries), d_scores = take(kQueries);
  const Rows key_columns = take(features), value_columns = take(outputs);
  const Rows d_key_columns = take(features), d_value_columns = take(outputs);

  for (Size trial = 0; trial < query.shape[0]; ++trial)
    for (Size head = 0; head < query.shape[2]; ++head) {
      const Rows k = head_of(key, trial, head), v = head_of(value, trial, head);
      transpose(k, key_columns, keys, features);
      if (kGradient) {
        transpose(v, value_columns, keys, outputs);
        std::fill_n(d_key_columns.data, (features + outputs) * stride, 0.f);  // and d_value_columns
      }

      for (Size first = 0; first < queries; first += kQueries) {
        const Size rows = std::min(kQueries, queries - first);
        auto block_of = [&](const Array& array) {
          const Rows all = head_of(array, trial, head);
          return Rows{all.data + first * all.stride, all.stride};
        };
        auto mask_block = [&](const Array& mask) {
          const int8_t* all = mask_of_head(mask, trial, head);
          return all ? all + first * padded_keys : nullptr;
        };
        const int8_t* visible = mask_block(call.input(3));
        const int8_t* kept = mask_block(call.input(4));
        const Rows q = block_of(query);
        set_product({q.data, q.stride, 1}, key_columns, weights, rows, features, padded_keys);
        softmax(weights, rows, keys, padded_keys, visible, fill);
        if (!kGradient) {
          apply_dropout(weights, rows, padded_keys, kept);
          set_product({weights.data, stride, 1}, v, block_of(call.output(0)), rows, keys, outputs);
          continue;
        }
        const Rows d_y = block_of(call.input(6));
        set_product({d_y.data, d_y.stride, 1}, value_columns, d_scores, rows, outputs, padded_keys);
        apply_dropout(d_scores, rows, padded_keys, kept);
        softmax_backward(weights, d_scores, rows, padded_keys, visible);
        apply_dropout(weights, rows, padded_keys, kept);
        set_product({d_scores.data, stride, 1}, k, block_of(call.output(0)), rows, keys, features);
        add_product({q.data, 1, q.stride}, d_scores, d_key_columns, features, rows, padded_keys);
        add_product({d_y.data, 1, d_y.stride}, weights, d_value_columns, outputs, rows, padded_keys);
      }

      if (kGradient) {
        transpose(d_key_columns, head_of(call.output(1), trial, head), features, keys);
        transpose(d_value_columns, head_of(call.output(2), trial, head), outputs, keys);
      }
    }
}

}  // namespace

// Inputs: query, key, value, the masks `visible` and `kept`, and the score of a key that is not visible.
// Output: the result.
KERNEL(masked_attention) { attend</*kGradient=*/false>(call); }

// Inputs: those above, and d_result. Outputs: d_query, d_key, d_value.
KERNEL(masked_attention_gradient) { attend</*kGradient=*/true>(call); }
