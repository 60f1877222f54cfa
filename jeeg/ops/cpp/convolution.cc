// Dense and depthwise convolution of (trial, time, feature) arrays. Called by fused_conv.py.
//
// The lanes of a vector are eight features.
//
// The dense convolution is overlap-save, a few windows at a time so that their spectra stay in the cache. A
// window of N real samples is read as a polynomial and taken modulo z^(N/2) - i. That gives N/2 complex bins,
// none of which needs the special treatment of a real FFT's first and last bin.
#include "common.h"

namespace {

constexpr Size kWindowsAtOnce = 12;

struct Complex {
  Floats re, im;
};

INLINE void assign(Complex& to, const Complex& from) {
  to.re = from.re;
  to.im = from.im;
}

// (a, b) becomes (a + w b, a - w b).
INLINE void butterfly(Complex& a, Complex& b, const float* w) {
  const Floats re = a.re + b.re * w[0] - b.im * w[1];
  const Floats im = a.im + b.re * w[1] + b.im * w[0];
  b.re = 2.f * a.re - re;
  b.im = 2.f * a.im - im;
  a.re = re;
  a.im = im;
}

// (a, b) becomes (a + b, conj(w) (a - b)).
INLINE void inverse_butterfly(Complex& a, Complex& b, const float* w) {
  const Floats re = a.re - b.re;
  const Floats im = a.im - b.im;
  a.re += b.re;
  a.im += b.im;
  b.re = re * w[0] + im * w[1];
  b.im = im * w[0] - re * w[1];
}

// An FFT in place. Node k of its recursion tree splits a polynomial at +-twiddles[k] into those of nodes 2k
// and 2k + 1. Each pass does two levels of the tree. The inverse is not normalised.
template <bool kInverse>
NOINLINE void fft(Complex* z, Size size, const float* twiddles) {
  const int levels = __builtin_ctzll(size);  // log2(size)
  auto last_level_if_odd = [&] {
    for (Size k = 0; levels % 2 && k < size; k += 2)
      (kInverse ? inverse_butterfly : butterfly)(z[k], z[k + 1], twiddles + size + k);
  };
  if (kInverse) last_level_if_odd();
  for (int pass = 0; pass < levels / 2; ++pass) {
    const int level = 2 * (kInverse ? levels / 2 - 1 - pass : pass);
    const Size quarter = size >> (level + 2);
    Size node = Size(1) << level;
    for (Complex* part = z; part < z + size; part += 3 * quarter, ++node) {
      const float* w = twiddles + 2 * node;
      const float* w_children = twiddles + 4 * node;
      for (Complex* end = part + quarter; part < end; ++part) {
        Complex a = part[0], b = part[quarter], c = part[2 * quarter], d = part[3 * quarter];
        if (kInverse) {
          inverse_butterfly(a, b, w_children);
          inverse_butterfly(c, d, w_children + 2);
          inverse_butterfly(a, c, w);
          inverse_butterfly(b, d, w);
        } else {
          butterfly(a, c, w);
          butterfly(b, d, w);
          butterfly(a, b, w_children);
          butterfly(c, d, w_children + 2);
        }
        assign(part[0], a);
        assign(part[quarter], b);
        assign(part[2 * quarter], c);
        assign(part[3 * quarter], d);
      }
    }
  }
  if (!kInverse) last_level_if_odd();
}

// Sample n of a window. The first half of a window lies in the real parts, and the second in the imaginary.
INLINE Floats& sample(Complex* z, Size n, Size bins) { return n < bins ? z[n].re : z[n - bins].im; }

// Strides and the offset are in floats.
struct ComplexMatrix {
  float* data;
  Size row_stride, column_stride, imaginary_offset;
};

// c = a b, or with kAddConjugate c += conj(a) b. a is (rows, depth), and b is `depth` by `width` Vectors.
// It takes kRows rows at a time, and calls itself with fewer for those that are left.
template <bool kAddConjugate, typename Vector, int kRows = 6>
NOINLINE void matmul_in(ComplexMatrix a, ComplexMatrix b, ComplexMatrix c, Size rows, Size depth,
                        Size width) {
  constexpr Size kStep = sizeof(Vector) / sizeof(float);
  for (; rows >= kRows; rows -= kRows, a.data += kRows * a.row_stride, c.data += kRows * c.row_stride)
    for (Size column = 0; column < width * kStep; column += kStep) {
      Vector re[kRows], im[kRows];
      UNROLLED for (int m = 0; m < kRows; ++m) {
        const float* sum = c.data + m * c.row_stride + column;
        re[m] = kAddConjugate ? load_vector<Vector>(sum) : Vector{};
        im[m] = kAddConjugate ? load_vector<Vector>(sum + c.imaginary_offset) : Vector{};
      }
      const float* left = a.data;
      const float* right = b.data + column;
      for (Size k = 0; k < depth; ++k, left += a.column_stride, right += b.row_stride) {
        const Vector b_re = load_vector<Vector>(right);
        const Vector b_im = load_vector<Vector>(right + b.imaginary_offset);
        UNROLLED for (int m = 0; m < kRows; ++m) {
          const float a_re = left[m * a.row_stride];
          const float a_im = left[m * a.row_stride + a.imaginary_offset];
          re[m] += b_re * a_re;
          im[m] += b_im * a_re;
          if (kAddConjugate) {
            re[m] += b_im * a_im;
            im[m] -= b_re * a_im;
          } else {
            re[m] -= b_im * a_im;
            im[m] += b_re * a_im;
          }
        }
      }
      UNROLLED for (int m = 0; m < kRows; ++m) {
        store_vector(c.data + m * c.row_stride + column, re[m]);
        store_vector(c.data + m * c.row_stride + column + c.imaginary_offset, im[m]);
      }
    }
  if constexpr (kRows > 1)
    if (rows) matmul_in<kAddConjugate, Vector, (kRows + 1) / 2>(a, b, c, rows, depth, width);
}

// The same for `width` vectors of eight floats, of which as many as possible are taken as wide ones.
template <bool kAddConjugate>
INLINE void matmul(ComplexMatrix a, ComplexMatrix b, ComplexMatrix c, Size rows, Size depth, Size width) {
  const Size wide = width * kLanes / kWideLanes;
  if (wide) matmul_in<kAddConjugate, Wide>(a, b, c, rows, depth, wide);
  b.data += wide * kWideLanes;
  c.data += wide * kWideLanes;
  if (wide * kWideLanes < width * kLanes) matmul_in<kAddConjugate, Floats>(a, b, c, rows, depth, 1);
}

// The spectra of kWindowsAtOnce windows of `signals`, as (bin, window, real or imaginary, feature).
// Windows start `hop` samples apart, and are numbered through all trials.
struct Spectra {
  Array signals;
  Size bins, hop, windows_per_trial;
  Size width = count_vectors(signals.shape[2]);
  Size bin_stride = 2 * kWindowsAtOnce * width + 2;  // not a power of two, which would cause cache conflicts
  Floats* data = nullptr;

  // The (window, feature) matrix of one bin.
  ComplexMatrix matrix(Size bin) const {
    return {(float*)(data + bin * bin_stride), 2 * width * kLanes, 1, width * kLanes};
  }
};

// Fill `s` with the FFTs of some windows, from window `first` on. Each takes `count` samples and starts
// `before` samples early; the rest is zero. `z` is working memory for one window.
NOINLINE void signals_to_spectra(const Spectra s, Size first, Size windows, Size before, Size count,
                                 const float* twiddles, Complex* z) {
  const Size length = s.signals.shape[1], features = s.signals.shape[2];
  for (Size window = 0; window < windows; ++window) {
    const Size trial = (first + window) / s.windows_per_trial;
    const Size start = (first + window) % s.windows_per_trial * s.hop - before;
    // The samples from `low` to `high` lie inside the trial.
    const Size low = std::clamp<Size>(-start, 0, count);
    const Size high = std::clamp(length - start, low, count);
    const Size offset = (trial * length + start) * features;
    for (Size v = 0, upcoming = offset + high * features; v < s.width; ++v) {
      for (Size n = 0; n < low; ++n) sample(z, n, s.bins) = Floats{};
      for (Size n = low; n < high; ++n, upcoming += kLanes) {
        sample(z, n, s.bins) = s.signals.load(offset + n * features + v * kLanes);
        s.signals.prefetch(upcoming);
      }
      for (Size n = high; n < 2 * s.bins; ++n) sample(z, n, s.bins) = Floats{};
      fft</*kInverse=*/false>(z, s.bins, twiddles);
      Floats* to = s.data + 2 * window * s.width + v;
      for (Size n = 0; n < s.bins; ++n, to += s.bin_stride) {
        to[0] = z[n].re;
        to[s.width] = z[n].im;
      }
    }
  }
}

// Invert the spectra in `s`, and write the first `hop` samples of each window to its signals.
NOINLINE void spectra_to_signals(const Spectra s, Size first, Size windows, const float* twiddles,
                                 Complex* z) {
  const Size length = s.signals.shape[1], features = s.signals.shape[2];
  for (Size window = 0; window < windows; ++window) {
    const Size trial = (first + window) / s.windows_per_trial;
    const Size start = (first + window) % s.windows_per_trial * s.hop;
    const Size offset = (trial * length + start) * features;
    const Size count = std::min(s.hop, length - start);
    for (Size v = 0, upcoming = offset + count * features; v < s.width; ++v) {
      const Floats* from = s.data + 2 * window * s.width + v;
      for (Size n = 0; n < s.bins; ++n, from += s.bin_stride) {
        z[n].re = from[0];
        z[n].im = from[s.width];
      }
      fft</*kInverse=*/true>(z, s.bins, twiddles);
      for (Size n = 0; n < count; ++n, upcoming += kLanes) {
        s.signals.store(offset + n * features + v * kLanes, sample(z, n, s.bins), features - v * kLanes);
        s.signals.prefetch(upcoming);
      }
    }
  }
}

// Forward, this reads `weights` and writes `y`. With kGradient both are gradients, and the roles are swapped.
template <bool kGradient>
void convolve_dense(Call call, const Array& y, const Array& weights) {
  const float* twiddles = call.input(2).data;
  const Size before = call.input(3).settings()[0];
  const Size hop = call.input(3).settings()[1];
  const Size bins = weights.shape[0], inputs = weights.shape[2], padded_outputs = weights.shape[3];
  const Size windows_per_trial = (y.shape[1] + hop - 1) / hop;
  const Size all_windows = y.shape[0] * windows_per_trial;

  Spectra x_spectra{call.input(0), bins, hop, windows_per_trial};
  Spectra y_spectra{y, bins, hop, windows_per_trial};
  x_spectra.data = scratch(bins * (x_spectra.bin_stride + y_spectra.bin_stride + 2));
  y_spectra.data = x_spectra.data + bins * x_spectra.bin_stride;
  auto* z = reinterpret_cast<Complex*>(y_spectra.data + bins * y_spectra.bin_stride);

  if (kGradient) std::fill_n(weights.data, weights.size, 0.f);
  for (Size first = 0; first < all_windows; first += kWindowsAtOnce) {
    const Size windows = std::min(kWindowsAtOnce, all_windows - first);
    signals_to_spectra(x_spectra, first, windows, before, 2 * bins, twiddles, z);
    if (kGradient) signals_to_spectra(y_spectra, first, windows, 0, hop, twiddles, z);
    for (Size bin = 0; bin < bins; ++bin) {
      const ComplexMatrix x = x_spectra.matrix(bin);
      const ComplexMatrix w{weights.data + 2 * bin * inputs * padded_outputs, padded_outputs, 1,
                            inputs * padded_outputs};
      if (kGradient) {
        // w += conj(transpose(x)) y
        matmul</*kAddConjugate=*/true>({x.data, 1, x.row_stride, x.imaginary_offset}, y_spectra.matrix(bin),
                                       w, inputs, windows, y_spectra.width);
      } else {
        matmul</*kAddConjugate=*/false>(x, w, y_spectra.matrix(bin), windows, inputs, y_spectra.width);
      }
    }
    if (!kGradient) spectra_to_signals(y_spectra, first, windows, twiddles, z);
  }
}

constexpr Size kLagsAtOnce = 8;

// sums[n] = the sum over k < depth of signal[n + k] * other[k], for n < lags rounded up to kLagsAtOnce.
NOINLINE void correlate(const Floats* signal, const Floats* other, Size depth, Size lags, Floats* sums) {
  for (Size first = 0; first < lags; first += kLagsAtOnce) {
    Floats partial[kLagsAtOnce] = {};
    for (Size k = 0; k < depth; ++k)
      UNROLLED for (int n = 0; n < kLagsAtOnce; ++n) partial[n] += signal[first + k + n] * other[k];
    UNROLLED for (int n = 0; n < kLagsAtOnce; ++n) sums[first + n] = partial[n];
  }
}

// Forward, this correlates x with `filters` and writes `y`. With kGradient both are gradients: it correlates
// x with `y`, and writes `filters`.
template <bool kGradient>
void convolve_depthwise(Call call, const Array y, const Array filters) {
  const Array x = call.input(0);
  const Array operand = kGradient ? y : filters;
  const Size before = call.input(2).settings()[0];
  const Size features = x.shape[2], taps = filters.shape[0], length = y.shape[1];
  const Size lags = kGradient ? taps : length;
  const Size depth = kGradient ? length : taps;
  const Size padded_length = length + taps + kLagsAtOnce;
  const Size samples = x.shape[1];
  const Size used_samples = std::min(samples, padded_length - before);
  Floats* signal = scratch(2 * padded_length);
  Floats* other = signal + padded_length;
  Floats* sums = other + depth;

  if (kGradient) std::fill_n(filters.data, filters.size, 0.f);
  for (Size trial = 0; trial < x.shape[0]; ++trial)
    for (Size f = 0; f < features; f += kLanes) {
      const Size y_offset = trial * length * features + f;
      for (Size t = std::max<Size>(-before, 0); t < used_samples; ++t)
        signal[t + before] = x.load((trial * samples + t) * features + f);
      for (Size k = 0; k < depth; ++k) other[k] = operand.load((kGradient ? y_offset : f) + k * features);
      correlate(signal, other, depth, lags, sums);
      for (Size n = 0, row = 0; n < lags; ++n, row += features)
        if (kGradient) filters.store(f + row, filters.load(f + row) + sums[n], features - f);
        else y.store(y_offset + row, sums[n], features - f);
    }
}

}  // namespace

// Inputs: x, the kernel's (bin, real or imaginary, input, padded output) spectra, the twiddle factors, and
// the settings (zeros before x, hop). Output: y.
KERNEL(dense_conv) { convolve_dense<false>(call, call.output(0), call.input(1)); }

// Inputs: as above, with d_y in place of the spectra. Output: the gradient of the spectra.
KERNEL(dense_conv_gradient) { convolve_dense<true>(call, call.input(1), call.output(0)); }

// Inputs: x, the (tap, feature) filters, and the setting (zeros before x). Output: y.
KERNEL(depthwise_conv) { convolve_depthwise<false>(call, call.output(0), call.input(1)); }

// Inputs: as above, with d_y in place of the filters. Output: d_filters.
KERNEL(depthwise_conv_gradient) { convolve_depthwise<true>(call, call.input(1), call.output(0)); }
