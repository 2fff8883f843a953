// A run of eight codes fills whole bytes, and lies in one group.
#include "../common/layouts/packed.h"
#include "matvec.h"

namespace {

template <typename Word>
ESPALIER_INLINE bool load_as(const uint8_t* source, int64_t available, uint64_t& codes) {
  if (available < int64_t{sizeof(Word)} || !is_aligned_for<Word>(source)) return false;
  codes = *reinterpret_cast<const Word*>(source);
  return true;
}

template <int kBits>
ESPALIER_INLINE uint64_t load_codes(const uint8_t* source, int64_t available) {
  uint64_t codes = 0;
  if (kBits == 2 && load_as<uint16_t>(source, available, codes)) return codes;
  if (kBits == 4 && load_as<uint32_t>(source, available, codes)) return codes;
  if (kBits == 8 && load_as<uint64_t>(source, available, codes)) return codes;
#pragma unroll
  for (int byte = 0; byte < kBits; ++byte) {
    if (byte < available) codes |= uint64_t{source[byte]} << (8 * byte);
  }
  return codes;
}

// 2^23 + code, by setting bits: conversions from integers run at a fraction of the usual rate.
ESPALIER_INLINE float raised(uint32_t code) { return bits_as<float>(0x4b000000u | code); }

template <int kBits>
__global__ void multiply_packed(PackedMatvec args) {
  const int64_t matrix = first_row_for(args, own_token(args.product));
  multiply_rows(args.product, [&](int64_t row, int column, const Run& inputs) {
    if (matrix < 0) return 0.0f;
    const int byte = column / kRun * kBits;
    const uint8_t* source = args.codes + (matrix + row) * args.row_bytes + byte;
    const uint64_t codes = load_codes<kBits>(source, args.row_bytes - byte);
    const int64_t group = (matrix + row) * args.groups + column / int(args.group_length);
    const float zero = args.zeros ? args.zeros[group] : middle_code(kBits);
    // A float of 2^23 has no bit for the half that signs take off.
    const float whole = raised(uint32_t(zero)), fraction = kBits == 1 ? zero - floorf(zero) : 0;

    float sum = 0;
#pragma unroll
    for (int at = 0; at < kRun; ++at) {
      const uint32_t code = uint32_t(codes >> (at * kBits)) & ((1u << kBits) - 1);
      sum += inputs.values[at] * (raised(code) - whole - fraction);
    }
    return sum * widen(args.scales[group], args.scale_type);
  });
}

}  // namespace

ESPALIER_KERNEL(PackedMatvec, args, stream) {
  with_bits<1>(args.bits, [&](auto bits) {
    launch_warps(multiply_packed<decltype(bits)::kValue>, warps_for(args.product), args, stream);
  });
}
