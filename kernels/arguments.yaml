# What each kernel takes, on the CPU and in CUDA alike. `npm run generate` writes these as C++
# structs (csrc/generated/arguments.h) and as ctypes structures (native/generated/arguments.py).
# A kernel is named after its struct, and its file in espalier_sidecar/native/ says what it computes.
#
# A field's type is one of:
#   int64, float64, float32   a number
#   FloatType                 which of FP32, FP16 and BF16 another field holds
#   Name                      a struct from further up
#   in T, out T               a contiguous tensor that the kernel reads or writes. T is float32,
#                             int64, int32, int16, uint8, half (FP16 or BF16), float16, any_float
#                             or a struct of float32 fields
#   optional in T             a tensor that may be left out, and is then a null pointer
#   strided in T              a tensor of which only the last axis must be contiguous

# The results for one row of logits. The softmax of x is e^(x - peak) / total, and the backward pass
# needs both numbers for each side.
DivergenceRow:
  overlap: float32
  kl: float32
  nll: float32
  reference_nll: float32
  same_top: float32
  q_peak: float32
  q_total: float32
  p_peak: float32
  p_total: float32

Divergence:
  logits: in float32
  reference: in float32
  targets: in int64
  results: out DivergenceRow
  rows: int64
  width: int64

DivergenceBackward:
  forward: Divergence
  grad_kl: in float32
  grad_nll: in float32
  grad_logits: out float32

BestScale:
  values: in float32
  scale: in float32
  low: in float32
  high: in float32
  best: out float32
  groups: int64
  length: int64
  tries: int64
  power: float64

FitGroups:
  values: in float32
  importance: in float32
  scales: in float32
  offsets: optional in float32
  levels: optional in float32
  best: out float32
  groups: int64
  groups_per_row: int64
  groups_per_matrix: int64
  length: int64
  starts: int64
  level_count: int64
  low: float32
  high: float32
  rounds: int64

# Groups of values that are already divided by their scales, and the grid of each group.
ScaledGroups:
  scaled: in float32
  scale: in float32
  zero: in float32
  groups: int64
  length: int64
  low: float64
  high: float64

FakeQuantize:
  grid: ScaledGroups
  values: out float32

FakeQuantizeBackward:
  grid: ScaledGroups
  grad_values: in float32
  grad_scaled: out float32
  grad_scale: out float32

# `inputs` is tokens x width, and `outputs` is tokens x rows.
Product:
  inputs: in float32
  outputs: out float32
  tokens: int64
  rows: int64
  width: int64

HalfMatvec:
  product: Product
  weights: in half
  weight_type: FloatType

PackedMatvec:
  product: Product
  codes: in uint8
  scales: in half
  scale_type: FloatType
  # A symmetric grid has no zero points.
  zeros: optional in uint8
  # Each token's matrix in an expert tensor. A single matrix needs no choices.
  choices: optional in int64
  matrices: int64
  bits: int64
  row_bytes: int64
  groups: int64
  group_length: int64

# Each matrix has `strips` x `height` stored rows, of which `product.rows` are real.
CodebookMatvec:
  product: Product
  codes: in uint8
  codebook: in float32
  scales: in uint8
  table: in float32
  places: in int32
  # Each token's matrix in an expert tensor. A single matrix needs no choices.
  choices: optional in int64
  matrices: int64
  books: int64
  code_bits: int64
  vector_length: int64
  row_bytes: int64
  strips: int64
  height: int64
  runs: int64
  run_length: int64

# Each component is a stored row. The row holds `product.width` values for the inputs and then, from
# the next whole byte, `product.rows` values for the outputs. The first `high` components are in
# `codes`, and the others in `signs`.
FactorsMatvec:
  product: Product
  codes: optional in uint8
  zeros: optional in uint8
  signs: optional in uint8
  scales: in float16
  # The scratch space is tokens x rank.
  scratch: out float32
  rank: int64
  high: int64
  bits: int64
  group_length: int64

# A slot is one of a token's `top_k` choices of expert.
Experts:
  hidden: in float32
  chosen: in int64
  weights: in float32
  gate_up: in any_float
  down: in any_float
  # The CPU form takes only FP32, here and in Heads.
  weight_type: FloatType
  # The scratch space is slots x the larger of `width` and `inner`.
  scratch: out float32
  outputs: out float32
  tokens: int64
  top_k: int64
  experts: int64
  width: int64
  inner: int64

# An expert tensor of rows x width matrices, some of which are stored two to a matrix.
PairedTensor:
  # An expert's place is twice its pair plus its side. Places from 2 x `pairs` on are singles.
  places: in int32
  # These two parts hold the weights if `bits` is 0.
  words: optional in int16
  singles: optional in any_float
  # Otherwise `codes` holds the pairs' magnitudes and then the singles'. A pair also has `states`,
  # and a single has `signs`.
  codes: optional in uint8
  scales: optional in half
  states: optional in uint8
  signs: optional in uint8
  # This is the type of `singles` or of `scales`.
  float_type: FloatType
  bits: int64
  groups: int64
  group_length: int64
  experts: int64
  pairs: int64
  rows: int64
  width: int64

PairedExperts:
  hidden: in float32
  chosen: in int64
  weights: in float32
  gate_up: PairedTensor
  down: PairedTensor
  # The scratch space is slots x (`down.rows` + `down.width`).
  scratch: out float32
  outputs: out float32
  tokens: int64
  top_k: int64
  experts: int64

Routing:
  logits: in float32
  weights: out float32
  chosen: out int64
  tokens: int64
  experts: int64
  top_k: int64

RmsNorm:
  inputs: in float32
  weight: in float32
  outputs: out float32
  rows: int64
  width: int64
  epsilon: float64

# `values` is samples x heads x positions x head_dim.
Heads:
  values: strided in any_float
  type: FloatType
  sample_stride: int64
  head_stride: int64
  position_stride: int64

# `outputs` is samples x positions x heads x head_dim, here and in Attention.
Rope:
  inputs: Heads
  cosines: in float32
  sines: in float32
  outputs: out float32
  samples: int64
  heads: int64
  positions: int64
  head_dim: int64

Attention:
  queries: Heads
  keys: Heads
  values: Heads
  outputs: out float32
  samples: int64
  heads: int64
  key_heads: int64
  query_count: int64
  key_count: int64
  head_dim: int64
  scaling: float64
