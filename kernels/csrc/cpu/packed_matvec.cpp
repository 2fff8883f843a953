// Multiplies FP32 vectors by a matrix of packed codes, straight from the checkpoint's layout.
//
// Each lane holds a run of codes. A code is masked where it lies and never shifted down, since the
// input that meets it was divided by that power of two beforehand. So a vector of weights costs a
// mask, a conversion and a multiply-add. Zero points come off afterwards, a group at a time.
#include "vector.h"

namespace {

// Rows that share each load of the input.
constexpr int kRows = 4;

template <int kBits>
class PackedProduct {
  static constexpr int kRun = kBits <= 4 ? 8 : 4;
  static constexpr int kRunBits = kRun * kBits;
  // The columns that one vector of runs covers.
  static constexpr int kSpan = kRun * kLanes;

  // The conversion is signed, so a code that reaches the top bit is shifted after all.
  static constexpr bool is_shifted(int code) { return (code + 1) * kBits == 32; }

 public:
  explicit PackedProduct(const PackedMatvec& args)
      : args_(args),
        product_(args.product),
        spans_(round_up(product_.width, kSpan) / kSpan),
        group_room_(round_up(args.groups, kLanes) + kLanes),
        end_(args.codes + args.matrices * product_.rows * args.row_bytes),
        first_groups_(spans_),
        lane_groups_(spans_),
        inputs_(product_.tokens * spans_ * kRun),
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
  void arrange_input(int64_t token) {
    const float* input = product_.inputs + token * product_.width;
    Floats* arranged = inputs_ + token * spans_ * kRun;
    for (int64_t span = 0; span < spans_; ++span) {
      float padded[kSpan] = {};
      const int64_t count = smaller(kSpan, product_.width - span * kSpan);
      std::memcpy(padded, input + span * kSpan, count * sizeof(float));
#pragma GCC unroll 8
      for (int code = 0; code < kRun; ++code) {
        Floats values;
        for (int lane = 0; lane < kLanes; ++lane) values[lane] = padded[lane * kRun + code];
        const float factor = is_shifted(code) ? 1.0f : 1.0f / (1u << (code * kBits));
        arranged[span * kRun + code] = values * factor;
      }
    }

    for (int64_t group = 0; group < args_.groups; ++group) {
      const int64_t start = group * args_.group_length;
      Floats sum = {};
      for_each_vector(start, smaller(start + args_.group_length, product_.width),
                      [&](int64_t at, int64_t count) { sum += load(input + at, count); });
      group_sums_[token * group_room_ + group] = sum_of(sum);
    }
  }

  // Reading on into the next row is harmless, because the input is zero there.
  ESPALIER_INLINE Words load_runs(const uint8_t* source) const {
    Words words = {};
    if (__builtin_expect(source + sizeof words <= end_, 1)) {
      std::memcpy(&words, source, sizeof words);
    } else {
      for (int byte = 0; source + byte < end_; ++byte) {
        words[byte / 4] |= uint32_t{source[byte]} << (byte % 4 * 8);
      }
    }
    if constexpr (kRunBits == 32) return words;

    const Ints first_bits = lane_numbers() * kRunBits;
    const Words shifts = (Words)(first_bits & 31);
    const Words low = shuffle(words, first_bits >> 5) >> shifts;
    if constexpr (kRunBits == 16) return low;
    // In two steps, since a shift by 32 is not defined.
    return low | (shuffle(words, (first_bits >> 5) + 1) << 1 << (31 - shifts));
  }

  ESPALIER_INLINE static Floats dot(Words runs, const Floats* inputs) {
    constexpr uint32_t kMask = (1u << kBits) - 1;
    Floats sum = {};
#pragma GCC unroll 8
    for (int code = 0; code < kRun; ++code) {
      const int shift = code * kBits;
      const Words field = is_shifted(code) ? runs >> shift : runs & (kMask << shift);
      const Floats value = __builtin_convertvector((Ints)field, Floats);
      sum = code == 0 ? value * inputs[0] : sum + value * inputs[code];
    }
    return sum;
  }

  // Widens a row's scales, and gives the part of its product that its zero points account for.
  ESPALIER_INLINE Floats offset_of(int64_t row, const float* group_sums, float* scales) const {
    const int64_t start = row * args_.groups;
    const int64_t all = args_.matrices * product_.rows * args_.groups;
    Floats offset = {};
    for (int64_t at = 0; at < args_.groups; at += kLanes) {
      // Whole vectors are read where the matrix allows it, and the spare lanes cleared.
      const int64_t readable = all - start - at;
      const Ints is_own = lane_numbers() < int(args_.groups - at);
      __builtin_prefetch(args_.scales + start + kRows * args_.groups + at, 0, 2);
      const Floats scale = load_halves(args_.scales + start + at, readable, args_.is_bfloat);
      const Floats zero =
          args_.zeros ? load_bytes(args_.zeros + start + at, readable) : splat(1 << (kBits - 1));
      store(scales + at, scale);
      offset += is_own ? scale * zero * load(group_sums + at) : Floats{};
    }
    return offset;
  }

  void multiply_rows(int64_t token, int64_t first, float* scales) const {
    const int64_t count = smaller(kRows, product_.rows - first);
    float* outputs = product_.outputs + token * product_.rows + first;
    const int64_t matrix = first_row_for(args_, token);
    if (matrix < 0) {
      std::memset(outputs, 0, count * sizeof(float));
      return;
    }

    const uint8_t* rows[kRows];
    Floats sums[kRows];
#pragma GCC unroll 4
    for (int row = 0; row < kRows; ++row) {
      const int64_t index = matrix + first + smaller(row, count - 1);
      rows[row] = args_.codes + index * args_.row_bytes;
      sums[row] = -offset_of(index, group_sums_ + token * group_room_, scales + row * group_room_);
    }

    for (int64_t span = 0; span < spans_; ++span) {
      const Floats* inputs = inputs_ + (token * spans_ + span) * kRun;
#pragma GCC unroll 4
      for (int row = 0; row < kRows; ++row) {
        const uint8_t* source = rows[row] + span * (kSpan * kBits / 8);
        __builtin_prefetch(source + kRows * args_.row_bytes, 0, 2);
        const Floats nearby = load(scales + row * group_room_ + first_groups_[span]);
        sums[row] += dot(load_runs(source), inputs) * shuffle(nearby, lane_groups_[span]);
      }
    }
#pragma GCC unroll 4
    for (int row = 0; row < kRows; ++row) {
      if (row < count) outputs[row] = sum_of(sums[row]);
    }
  }

  const PackedMatvec args_;
  const Product product_;
  const int64_t spans_, group_room_;
  const uint8_t* const end_;
  // For each span: the group of its first lane, and how far on from it each lane's group is.
  Buffer<int64_t> first_groups_;
  Buffer<Ints> lane_groups_;
  Buffer<Floats> inputs_;
  Buffer<float> group_sums_;
};

}  // namespace

ESPALIER_KERNEL(packed_matvec)(const PackedMatvec& args, int64_t threads) {
  with_bits(args.bits,
            [&](auto bits) { PackedProduct<decltype(bits)::kValue>(args).run(threads); });
}
