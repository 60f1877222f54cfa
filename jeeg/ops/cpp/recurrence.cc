// An RNN, GRU or LSTM layer over (time, trial, feature) arrays. Called by fused_recurrence.py.
//
// ops/recurrence.py has the equations. The lanes of a vector are features, and every row is a whole
// number of vectors of eight. `h` is the number of hidden features.
#include "matmul.h"

namespace {

enum Cell { kRnn, kGru, kLstm };
constexpr Size kGates[] = {1, 3, 4};
// How many arrays of h floats each step saves for the gradient, for each trial.
// GRU: the reset, update and new gates, and the hidden state's term in the new gate.
// LSTM: the input, forget, cell and output gates, and the cell state.
constexpr Size kSaved[] = {0, 4, 5};

template <typename Vector>
INLINE Vector fast_tanh(Vector x) {
  return 2.f * sigmoid(2.f * x) - 1.f;
}

template <int kCell, typename Vector>
void forward(Call call) {
  auto load = [](const float* from) { return load_vector<Vector>(from); };
  const Array x = call.input(0), y = call.output(0), all_saved = call.output(1);
  const Size trials = y.shape[1], h = y.shape[2];
  const Size gate_features = kGates[kCell] * h;
  const Size stride = padded_stride(gate_features);
  const Size inputs = x.shape[2];
  float* kernel = (float*)scratch((h + inputs + 2 * trials) * stride / kLanes);
  float* projection = kernel + h * stride;
  float* from_input = projection + inputs * stride;   // x[t] projection + bias
  float* from_hidden = from_input + trials * stride;  // y[t - 1] kernel + hidden_bias
  copy_rows(call.input(1).data, gate_features, projection, stride, inputs, gate_features);
  copy_rows(call.input(3).data, gate_features, kernel, stride, h, gate_features);

  for (Size t = 0; t < y.shape[0]; ++t) {
    copy_rows(/*bias*/ call.input(2).data, 0, from_input, stride, trials, gate_features);
    copy_rows(/*hidden_bias*/ call.input(4).data, 0, from_hidden, stride, trials, gate_features);
    add_product({x.data + t * trials * inputs, inputs, 1}, {projection, stride}, {from_input, stride}, trials,
                inputs, gate_features);
    if (t)
      add_product({y.data + (t - 1) * trials * h, h, 1}, {kernel, stride}, {from_hidden, stride}, trials, h,
                  gate_features);

    for (Size trial = 0, row = t * trials; trial < trials; ++trial, ++row)
      for (Size f = 0; f < h; f += sizeof(Vector) / sizeof(float)) {
        const float* input_term = from_input + trial * stride + f;
        const float* hidden_term = from_hidden + trial * stride + f;
        float* hidden = y.data + row * h + f;
        float* saved = all_saved.data + row * kSaved[kCell] * h + f;
        auto gate = [&](int k) { return load(input_term + k * h) + load(hidden_term + k * h); };
        if (kCell == kRnn) {
          store_vector(hidden, fast_tanh(gate(0)));
        } else if (kCell == kGru) {
          const Vector reset = sigmoid(gate(0));
          const Vector update = sigmoid(gate(1));
          const Vector hidden_new = load(hidden_term + 2 * h);
          const Vector candidate = fast_tanh(load(input_term + 2 * h) + reset * hidden_new);
          const Vector previous = t ? load(hidden - trials * h) : Vector{};
          store_vector(hidden, candidate + update * (previous - candidate));
          store_vector(saved, reset);
          store_vector(saved + h, update);
          store_vector(saved + 2 * h, candidate);
          store_vector(saved + 3 * h, hidden_new);
        } else {
          const Vector input_gate = sigmoid(gate(0));
          const Vector forget_gate = sigmoid(gate(1));
          const Vector candidate = fast_tanh(gate(2));
          const Vector output_gate = sigmoid(gate(3));
          const Vector previous_cell = t ? load(saved + 4 * h - trials * kSaved[kLstm] * h) : Vector{};
          const Vector cell = forget_gate * previous_cell + input_gate * candidate;
          store_vector(hidden, output_gate * fast_tanh(cell));
          store_vector(saved, input_gate);
          store_vector(saved + h, forget_gate);
          store_vector(saved + 2 * h, candidate);
          store_vector(saved + 3 * h, output_gate);
          store_vector(saved + 4 * h, cell);
        }
      }
  }
}

// Backpropagation through time.
template <int kCell, typename Vector>
void backward(Call call) {
  auto load = [](const float* from) { return load_vector<Vector>(from); };
  const Array x = call.input(0), d_y = call.input(2), y = call.input(5), all_saved = call.input(6);
  const Array d_x = call.output(0), d_bias = call.output(2), d_hidden_bias = call.output(4);
  const Size trials = y.shape[1], h = y.shape[2];
  const Size gate_features = kGates[kCell] * h;
  const Size stride = padded_stride(gate_features);
  const Size state_stride = padded_stride(h);
  const Size inputs = x.shape[2];
  float* d_kernel = (float*)scratch(
      ((h + inputs + 2 * trials) * stride + (gate_features + 2 * trials) * state_stride) / kLanes);
  float* d_projection = d_kernel + h * stride;
  float* d_from_input = d_projection + inputs * stride;
  float* d_from_hidden = d_from_input + trials * stride;
  float* kernel_transposed = d_from_hidden + trials * stride;
  // What later steps add to the gradients of the hidden state and of the cell state.
  float* d_hidden_carry = kernel_transposed + gate_features * state_stride;
  float* d_cell_carry = d_hidden_carry + trials * state_stride;
  copy_rows(call.input(3).data, h, kernel_transposed, state_stride, gate_features, h);
  std::fill_n(d_bias.data, gate_features, 0.f);
  std::fill_n(d_hidden_bias.data, gate_features, 0.f);

  for (Size t = y.shape[0] - 1; t >= 0; --t) {
    for (Size trial = 0, row = t * trials; trial < trials; ++trial, ++row)
      for (Size f = 0; f < h; f += sizeof(Vector) / sizeof(float)) {
        const float* hidden = y.data + row * h + f;
        const float* saved = all_saved.data + row * kSaved[kCell] * h + f;
        float* d_input_term = d_from_input + trial * stride + f;
        float* d_hidden_term = d_from_hidden + trial * stride + f;
        const Size carry = trial * state_stride + f;
        const Vector d_hidden = load(d_y.data + row * h + f) + load(d_hidden_carry + carry);
        auto set_gate_gradient = [&](int k, Vector gradient) {
          store_vector(d_input_term + k * h, gradient);
          store_vector(d_hidden_term + k * h, gradient);
        };
        store_vector(d_hidden_carry + carry, Vector{});
        if (kCell == kRnn) {
          set_gate_gradient(0, d_hidden * (1.f - load(hidden) * load(hidden)));
        } else if (kCell == kGru) {
          const Vector reset = load(saved);
          const Vector update = load(saved + h);
          const Vector candidate = load(saved + 2 * h);
          const Vector d_new = d_hidden * (1.f - update) * (1.f - candidate * candidate);
          set_gate_gradient(0, d_new * load(saved + 3 * h) * reset * (1.f - reset));
          const Vector previous = t ? load(hidden - trials * h) : Vector{};
          set_gate_gradient(1, d_hidden * (previous - candidate) * update * (1.f - update));
          store_vector(d_input_term + 2 * h, d_new);
          store_vector(d_hidden_term + 2 * h, d_new * reset);
          store_vector(d_hidden_carry + carry, d_hidden * update);
        } else {
          const Vector input_gate = load(saved);
          const Vector forget_gate = load(saved + h);
          const Vector candidate = load(saved + 2 * h);
          const Vector output_gate = load(saved + 3 * h);
          const Vector tanh_cell = fast_tanh(load(saved + 4 * h));
          const Vector previous_cell = t ? load(saved + 4 * h - trials * kSaved[kLstm] * h) : Vector{};
          const Vector d_cell =
              load(d_cell_carry + carry) + d_hidden * output_gate * (1.f - tanh_cell * tanh_cell);
          set_gate_gradient(0, d_cell * candidate * input_gate * (1.f - input_gate));
          set_gate_gradient(1, d_cell * previous_cell * forget_gate * (1.f - forget_gate));
          set_gate_gradient(2, d_cell * input_gate * (1.f - candidate * candidate));
          set_gate_gradient(3, d_hidden * tanh_cell * output_gate * (1.f - output_gate));
          store_vector(d_cell_carry + carry, d_cell * forget_gate);
        }
      }

    const float one = 1;  // with strides of zero, a row of ones that sums over the trials
    set_product({d_from_input, stride, 1}, {/*projection, transposed*/ call.input(1).data, inputs},
                {d_x.data + t * trials * inputs, inputs}, trials, gate_features, inputs);
    add_product({x.data + t * trials * inputs, 1, inputs}, {d_from_input, stride}, {d_projection, stride},
                inputs, trials, gate_features);
    add_product({&one, 0, 0}, {d_from_input, stride}, {d_bias.data, 0}, 1, trials, gate_features);
    add_product({&one, 0, 0}, {d_from_hidden, stride}, {d_hidden_bias.data, 0}, 1, trials, gate_features);
    if (!t) break;  // the first step has no previous state
    add_product({d_from_hidden, stride, 1}, {kernel_transposed, state_stride}, {d_hidden_carry, state_stride},
                trials, gate_features, h);
    add_product({y.data + (t - 1) * trials * h, 1, h}, {d_from_hidden, stride}, {d_kernel, stride}, h, trials,
                gate_features);
  }
  copy_rows(d_projection, stride, call.output(1).data, gate_features, inputs, gate_features);
  copy_rows(d_kernel, stride, call.output(3).data, gate_features, h, gate_features);
}

template <typename Vector>
void run(Call call, int cell, bool is_backward) {
  if (cell == kRnn) (is_backward ? backward<kRnn, Vector> : forward<kRnn, Vector>)(call);
  else if (cell == kGru) (is_backward ? backward<kGru, Vector> : forward<kGru, Vector>)(call);
  else (is_backward ? backward<kLstm, Vector> : forward<kLstm, Vector>)(call);
}

void dispatch(Call call, int cell, Size h, bool is_backward) {
  (h % kWideLanes ? run<Floats> : run<Wide>)(call, cell, is_backward);
}

}  // namespace

// Inputs: x, projection, bias, kernel, hidden_bias, and the setting (cell).
// Outputs: y, and the values of kSaved.
KERNEL(recurrence) {
  dispatch(call, call.input(5).settings()[0], call.output(0).shape[2], /*is_backward=*/false);
}

// Inputs: x, the projection transposed, d_y, the kernel transposed, the setting (cell), and the two outputs
// above. Outputs: d_x, d_projection, d_bias, d_kernel, d_hidden_bias.
KERNEL(recurrence_gradient) {
  dispatch(call, call.input(4).settings()[0], call.input(2).shape[2], /*is_backward=*/true);
}
