// Multiplies FP32 vectors by a matrix of packed codes, straight from the checkpoint's layout.
//
// Each lane holds a run of codes, half of them in each 16 bits. The inputs that meet a run are
// quantized to 16 bits with a scale of their own, so that one instruction multiplies two codes in
// every lane: in FP32 the processor could not keep up with memory. Zero points come off a group at
// a time.
#include "../common/layouts/packed.h"
#include "vector.h"

namespace {

// Rows that share each load of the input.
constexpr int kRows = 4;
// How far ahead codes are asked for from memory.
constexpr int64_t kBytesAhead = 4096;

using Shorts = int16_t __attribute__((vector_size(4 * kLanes)));
using Halves = uint16_t __attribute__((vector_size(4 * kLanes)));

// In each lane, the product of the low halves plus that of the high halves.
ESPALIER_INLINE Ints multiply_pairs(Shorts a, Shorts b) {
#if defined(__AVX512F__)
  return (Ints)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
  return (Ints)_mm256_madd_epi16((__m256i)a, (__m256i)b);
#else
  const auto low = [](Shorts pairs) { return (Ints)((Words)pairs << 16) >> 16; };
  return low(a) * low(b) + ((Ints)a >> 16) * ((Ints)b >> 16);
#endif
}

template <int kBits, int kRun>
class PackedProduct {
  static constexpr int kRunBits = kRun * kBits;
  static constexpr int kPairs = kRun / 2;
  // The columns that one vector of runs covers.
  static constexpr int kSpan = kRun * kLanes;
  static constexpr int kSpanBytes = kSpan * kBits / 8;

  struct SpanInputs {
    Shorts pairs[kPairs];
    Floats scale;
  };

 public:
  explicit PackedProduct(const PackedMatvec& args)
      : args_(args),
        product_(args.product),
        spans_(round_up(product_.width, kSpan) / kSpan),
        group_room_(round_up(args.groups, kLanes) + kLanes),
        rows_ahead_(round_up(kBytesAhead / args.row_bytes + 1, kRows)),
        end_(args.codes + args.matrices * product_.rows * args.row_bytes),
        first_groups_(spans_),
        lane_groups_(spans_),
        inputs_(product_.tokens * spans_),
        group_sums_(product_.tokens * group_room_) {
    int64_t group = 0;
    for (int64_t run = 0; run < spans_ * kLanes; ++run) {
      if (run * kRun >= (group + 1) * args.group_length && group + 1 < args.groups) ++group;
      if (run % kLanes == 0) first_groups_[run / kLanes] = group;
      lane_groups_[run / kLanes][run % kLanes] = group - first_groups_[run / kLanes];
    }
  }

  void run(int64_t threads) {
    if (product_.tokens == 1) arrange_input(0);
#pragma omp parallel num_threads(threads)
    {
      if (product_.tokens > 1) {
#pragma omp for schedule(static)
        for (int64_t token = 0; token < product_.tokens; ++token) arrange_input(token);
      }
      Buffer<float> scales(kRows * group_room_);
      std::memset(scales, 0, kRows * group_room_ * sizeof(float));
#pragma omp for schedule(static) nowait
      for (int64_t first = 0; first < product_.rows; first += kRows) {
        for (int64_t token = 0; token < product_.tokens; ++token) {
          multiply_rows(token, first, scales);
        }
      }
    }
  }

 private:
  // Leaves the dequantized inputs in `values`.
  static SpanInputs quantize_span(float* values) {
    constexpr float kLargest = 32767, kNegligible = 1e-30f;
    Floats codes[kRun], peak = {}, broken = {};
    for (int code = 0; code < kRun; ++code) {
      for (int lane = 0; lane < kLanes; ++lane) codes[code][lane] = values[lane * kRun + code];
      peak = maximum(magnitude(codes[code]), peak);
      broken += 0.0f * codes[code];
    }

    // An input that is not finite makes its scale a NaN, and so the result.
    SpanInputs span = {{}, peak / kLargest + broken};
    for (int code = 0; code < kRun; ++code) {
      const Floats rounded =
          span.scale > kNegligible ? round_even(codes[code] / span.scale) : Floats{};
      const Words half = (Words) __builtin_convertvector(rounded, Ints) & 0xffffu;
      span.pairs[code % kPairs] |= (Shorts)(half << (code / kPairs * 16));
      const Floats dequantized = rounded * span.scale;
      for (int lane = 0; lane < kLanes; ++lane) values[lane * kRun + code] = dequantized[lane];
    }
    return span;
  }

  void arrange_input(int64_t token) {
    Buffer<float> input(spans_ * kSpan);
    std::memset(input + (spans_ - 1) * kSpan, 0, kSpan * sizeof(float));
    std::memcpy(input, product_.inputs + token * product_.width, product_.width * sizeof(float));
    for (int64_t span = 0; span < spans_; ++span) {
      inputs_[token * spans_ + span] = quantize_span(input + span * kSpan);
    }

    std::memset(group_sums_ + token * group_room_, 0, group_room_ * sizeof(float));
    for (int64_t group = 0; group < args_.groups; ++group) {
      const int64_t start = group * args_.group_length;
      Floats sum = {};
      for_each_vector(start, smaller(start + args_.group_length, product_.width),
                      [&](int64_t at, int64_t count) { sum += load(input + at, count); });
      group_sums_[token * group_room_ + group] = sum_of(sum);
    }
  }

  // Reading on into the next row is harmless, because the input is zero there.
  template <bool kIsNearEnd>
  ESPALIER_INLINE Words load_runs(const uint8_t* source) const {
    const Words words = read<Words>(source, kIsNearEnd ? end_ - source : sizeof(Words));
    if constexpr (kRunBits == 32) return words;

    const Ints first_bits = lane_numbers() * kRunBits;
    const Words shifts = (Words)(first_bits & 31);
    Words runs = shuffle(words, first_bits >> 5) >> shifts;
    // The shift is in two parts, since a shift by 32 is not defined.
    if constexpr (kRunBits != 16)
      runs |= shuffle(words, (first_bits >> 5) + 1) << 1 << (31 - shifts);
    return (runs & 0xffffu) | (runs << (16 - kRunBits / 2) & 0xffff0000u);
  }

  ESPALIER_INLINE static Floats dot(Words runs, const SpanInputs& inputs) {
    constexpr uint16_t kMask = (1u << kBits) - 1;
    Ints sum = {};
#pragma GCC unroll 8
    for (int pair = 0; pair < kPairs; ++pair) {
      const Halves shifted = (Halves)runs >> (pair * kBits);
      const Halves codes = (pair + 1) * kBits == 16 ? shifted : shifted & kMask;
      sum += multiply_pairs((Shorts)codes, inputs.pairs[pair]);
    }
    return __builtin_convertvector(sum, Floats) * inputs.scale;
  }

  void multiply_rows(int64_t token, int64_t first, float* scales) const {
    const int64_t count = smaller(kRows, product_.rows - first);
    float* outputs = product_.outputs + token * product_.rows + first;
    const int64_t matrix = first_row_for(args_, token);
    Floats sums[kRows] = {};
    if (matrix >= 0) {
      int64_t rows[kRows];
      for (int row = 0; row < kRows; ++row) rows[row] = matrix + first + smaller(row, count - 1);
      // Whole vectors are read, except where that could pass the end of the scales or the codes.
      const int64_t rows_after = args_.matrices * product_.rows - rows[kRows - 1] - 1;
      if (rows_after * args_.groups < kLanes || rows_after * args_.row_bytes < 4 * kLanes) {
        sum_rows<true>(token, rows, scales, sums);
      } else {
        sum_rows<false>(token, rows, scales, sums);
      }
    }
#pragma GCC unroll 4
    for (int row = 0; row < kRows; ++row) {
      if (row < count) outputs[row] = sum_of(sums[row]);
    }
  }

  // Widens the rows' scales, and starts their sums at what the zero points take away.
  template <bool kIsNearEnd, bool kHasZeros>
  ESPALIER_INLINE void start_rows(int64_t token, const int64_t* rows, float* scales,
                                  Floats* sums) const {
    // These are copied to locals, since the compiler must take any store to have changed the
    // members.
    const PackedMatvec args = args_;
    const int64_t room = group_room_, groups_ahead = rows_ahead_ * args.groups;
    const float* own_sums = group_sums_ + token * room;
    for (int64_t at = 0; at < args.groups; at += kLanes) {
      const int64_t count = kIsNearEnd ? args.groups - at : kLanes;
      const Ints is_own = lane_numbers() < int(args.groups - at);
      const Floats group_sums = load(own_sums + at);
#pragma GCC unroll 4
      for (int row = 0; row < kRows; ++row) {
        const int64_t group = rows[row] * args.groups + at;
        __builtin_prefetch(args.scales + group + groups_ahead, 0, 2);
        const Floats scale = load_halves(args.scales + group, count, args.scale_type);
        const Floats zero =
            kHasZeros ? load_bytes(args.zeros + group, count) : splat(middle_code(kBits));
        store(scales + row * room + at, scale);
        sums[row] -= (is_own ? scale : Floats{}) * (zero * group_sums);
      }
    }
  }

  template <bool kIsNearEnd>
  ESPALIER_INLINE void sum_rows(int64_t token, const int64_t* rows, float* scales,
                                Floats* sums) const {
    if (args_.zeros) {
      start_rows<kIsNearEnd, true>(token, rows, scales, sums);
    } else {
      start_rows<kIsNearEnd, false>(token, rows, scales, sums);
    }
    const uint8_t* codes[kRows];
    for (int row = 0; row < kRows; ++row) codes[row] = args_.codes + rows[row] * args_.row_bytes;
    // Codes are prefetched in the order of memory, and not of use: the hardware then sees one
    // stream.
    const uint8_t* ahead = codes[0] + rows_ahead_ * args_.row_bytes;

    for (int64_t span = 0; span < spans_; ++span) {
      const SpanInputs& inputs = inputs_[token * spans_ + span];
      const float* first_scales = scales + first_groups_[span];
#pragma GCC unroll 4
      for (int row = 0; row < kRows; ++row) {
        const uint8_t* source = codes[row] + span * kSpanBytes;
        __builtin_prefetch(ahead + (span * kRows + row) * kSpanBytes, 0, 3);
        const Floats scale = shuffle(load(first_scales + row * group_room_), lane_groups_[span]);
        sums[row] += dot(load_runs<kIsNearEnd>(source), inputs) * scale;
      }
    }
  }

  const PackedMatvec args_;
  const Product product_;
  const int64_t spans_, group_room_, rows_ahead_;
  const uint8_t* const end_;
  // For each span: the group of its first lane, and how far on from it each lane's group is.
  Buffer<int64_t> first_groups_;
  Buffer<Ints> lane_groups_;
  Buffer<SpanInputs> inputs_;
  Buffer<float> group_sums_;
};

}  // namespace

ESPALIER_KERNEL(PackedMatvec, args, threads) {
  // A run must lie in one group.
  if (args.groups == 1 || args.group_length % 16 == 0) {
    if (args.bits == 1) return PackedProduct<1, 16>(args).run(threads);
    if (args.bits == 2) return PackedProduct<2, 16>(args).run(threads);
  }
  with_bits<1>(args.bits, [&](auto bits) {
    constexpr int kBits = decltype(bits)::kValue;
    PackedProduct<kBits, (kBits <= 4 ? 8 : 4)>(args).run(threads);
  });
}
