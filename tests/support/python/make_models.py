"""Builds tiny random models of the stock classes: python make_models.py FOLDER TEXT."""

import json
import shutil
import sys
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file, save_file
from tokenizers import ByteLevelBPETokenizer, Regex, SentencePieceBPETokenizer, pre_tokenizers

sys.path.append(str(Path(__file__).parents[3]))
from scripts.model_types.tiny import tiny_model

root, text = Path(sys.argv[1]), sys.argv[2]
transformers.logging.disable_progress_bar()

trained = ByteLevelBPETokenizer()
trained.train([text], vocab_size=397, special_tokens=["<end>"], show_progress=False)
# Like many real ones, it trims, refuses some conversations, and rewrites the turns before the last.
CHAT_TEMPLATE = (
    "{% for turn in messages %}"
    "{% if turn.role == 'narrator' %}{{ raise_exception('No narrators') }}{% endif %}"
    "[{{ turn.role }}]{{ ' (thinks)' if loop.last and turn.role == 'assistant' else '' }}\n"
    "{{ turn.content | trim }}<end>\n"
    "{% endfor %}"
)
SPECIALS = dict(eos_token="<end>", chat_template=CHAT_TEMPLATE)
tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=trained._tokenizer, **SPECIALS)

# Wide enough a start that pruning and quantization show in the logits.
COMMON = dict(vocab_size=397, bos_token_id=0, eos_token_id=0, pad_token_id=0, initializer_range=0.1)
DECODER = dict(
    COMMON,
    hidden_size=64,
    num_hidden_layers=3,
    num_attention_heads=4,
    num_key_value_heads=2,
    max_position_embeddings=64,
)


def build(name, config, dtype, **saving):
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_config(config)
    for key, parameter in model.named_parameters():
        if key.endswith("bias"):
            torch.nn.init.normal_(parameter, std=0.05)
        elif key.endswith(".gate.weight") and not parameter.any():
            torch.nn.init.normal_(parameter, std=0.1)
    for key, buffer in model.named_buffers():
        if key.endswith("bias"):
            torch.nn.init.normal_(buffer, std=0.05)
    save(name, model, dtype, **saving)


def save(name, model, dtype, **saving):
    model.generation_config.eos_token_id = [0, 7]
    model.to(dtype).save_pretrained(root / name, **saving)
    tokenizer.save_pretrained(root / name)
    (root / name / "LICENSE").write_bytes(b"Do as you like.\r\n")


def variant(name, of, change):
    shutil.copytree(root / of, root / name)
    path = root / name / "model.safetensors"
    tensors = {key: tensor.clone() for key, tensor in load_file(path).items()}
    save_file(change(tensors) or tensors, path, metadata={"format": "pt"})


gpt2 = transformers.GPT2Config(**COMMON, n_embd=64, n_layer=3, n_head=4, n_positions=64)
build("gpt2", gpt2, torch.float32)
# Wide enough for the paths that only large matrices take.
wide = transformers.GPT2Config(**COMMON, n_embd=256, n_layer=2, n_head=4, n_positions=64)
build("gpt2-wide", wide, torch.float32)
# A width of 72 is no multiple of the default group.
llama = dict(DECODER, hidden_size=72, num_attention_heads=6, intermediate_size=160)
build("llama", transformers.LlamaConfig(**llama, tie_word_embeddings=True), torch.float16)
build("llama-bias", transformers.LlamaConfig(**llama, mlp_bias=True), torch.float32)
# Its activations dwarf all else that a sidecar holds.
wide = dict(DECODER, num_hidden_layers=1, intermediate_size=16384)
build("llama-wide", transformers.LlamaConfig(**wide), torch.float32)
for layers in (8, 16):
    deep = dict(DECODER, num_hidden_layers=layers, intermediate_size=8192)
    build(f"llama-{layers}-layers", transformers.LlamaConfig(**deep), torch.bfloat16)
# Its embedding and its MLP's matrices are each more than one chunk.
huge = dict(DECODER, num_hidden_layers=1, intermediate_size=70_000, vocab_size=70_000)
build("llama-huge-matrix", transformers.LlamaConfig(**huge), torch.bfloat16)
experts = dict(DECODER, num_experts=8, num_experts_per_tok=2)
build("olmoe", transformers.OlmoeConfig(**experts, intermediate_size=32), torch.bfloat16)
qwen = transformers.Qwen3MoeConfig(
    **experts,
    intermediate_size=128,
    moe_intermediate_size=32,
    mlp_only_layers=[1],
    norm_topk_prob=True,
)
build("qwen3-moe", qwen, torch.float32, max_shard_size="300KB")

# One for each family, named by its type, with all that sets it apart switched on.
DENSE = dict(DECODER, intermediate_size=128)
MOE = dict(DENSE, moe_intermediate_size=32, num_experts_per_tok=2)
LATENT = dict(
    MOE,
    num_key_value_heads=4,
    kv_lora_rank=32,
    qk_rope_head_dim=8,
    qk_nope_head_dim=16,
    v_head_dim=16,
    first_k_dense_replace=1,
    n_routed_experts=12,
    n_group=3,
    topk_group=2,
    routed_scaling_factor=1.5,
)
LLAMA_3_ROTATION = dict(
    rope_type="llama3",
    rope_theta=500.0,
    factor=8.0,
    low_freq_factor=1.0,
    high_freq_factor=4.0,
    original_max_position_embeddings=32,
)
FAMILIES = {
    "gpt2": dict(COMMON, n_embd=64, n_layer=3, n_head=4, n_positions=64),
    "llama": dict(DENSE, rope_parameters=LLAMA_3_ROTATION, tie_word_embeddings=True),
    "mistral": dict(DENSE, sliding_window=8),
    "qwen2": dict(DENSE, use_sliding_window=True, sliding_window=8, max_window_layers=2),
    "qwen3": dict(DENSE, head_dim=32),
    "olmoe": dict(experts, intermediate_size=32, num_key_value_heads=4),
    "mixtral": dict(DECODER, intermediate_size=32, num_local_experts=8),
    "qwen2_moe": dict(MOE, num_experts=8, shared_expert_intermediate_size=64, mlp_only_layers=[0]),
    "qwen3_moe": dict(MOE, num_experts=8, norm_topk_prob=True, head_dim=32),
    "ernie4_5_moe": dict(
        DENSE, moe_intermediate_size=32, moe_num_experts=8, moe_k=2, use_bias=True
    ),
    "deepseek_v2": dict(LATENT, q_lora_rank=None, topk_method="group_limited_greedy"),
    "deepseek_v3": dict(LATENT, q_lora_rank=32),
    "gpt_oss": dict(
        DECODER,
        intermediate_size=32,
        num_local_experts=8,
        num_experts_per_tok=2,
        head_dim=16,
        sliding_window=8,
    ),
    "mamba2": dict(
        COMMON,
        hidden_size=64,
        num_hidden_layers=3,
        num_heads=8,
        head_dim=16,
        state_size=8,
        n_groups=2,
        chunk_size=16,
    ),
    "nemotron_h": dict(
        MOE,
        hybrid_override_pattern="ME*-E",
        num_hidden_layers=5,
        head_dim=16,
        mamba_num_heads=8,
        mamba_head_dim=16,
        ssm_state_size=8,
        n_groups=2,
        chunk_size=16,
        moe_shared_expert_intermediate_size=64,
        moe_latent_size=32,
        n_group=2,
    ),
}
DTYPES = (torch.float32, torch.float16, torch.bfloat16)
for index, (model_type, fields) in enumerate(FAMILIES.items()):
    dtype = DTYPES[index % 3]
    build(f"family/{model_type}", transformers.AutoConfig.for_model(model_type, **fields), dtype)

# vLLM's attention on a CPU takes heads of at least 32 channels.
SERVED_LATENT = dict(kv_lora_rank=512, qk_rope_head_dim=64, qk_nope_head_dim=128, v_head_dim=128)
GRANITE = dict(embedding_multiplier=2.0, residual_multiplier=0.7, logits_scaling=1.5)
SERVED = {
    **FAMILIES,
    "deepseek_v2": dict(FAMILIES["deepseek_v2"], **SERVED_LATENT, norm_topk_prob=True),
    "deepseek_v3": dict(FAMILIES["deepseek_v3"], **SERVED_LATENT),
    "ernie4_5_moe": dict(FAMILIES["ernie4_5_moe"], use_bias=False),
    "gemma3_text": dict(DENSE, head_dim=32, sliding_window=8, query_pre_attn_scalar=8),
    "glm4_moe": dict(MOE, n_routed_experts=8, head_dim=32, routed_scaling_factor=1.5),
    "gpt2": dict(FAMILIES["gpt2"], n_embd=128),
    "granite": dict(DENSE, **GRANITE, attention_multiplier=0.1),
    "granitemoe": dict(FAMILIES["mixtral"], **GRANITE, tie_word_embeddings=True),
    "nemotron_h": dict(FAMILIES["nemotron_h"], head_dim=32, mamba_head_dim=32),
    "phi3": DENSE,
    "qwen2": DENSE,
}
for model_type in sorted(SERVED.keys() - {"gpt_oss", "mamba2"}):
    fields = dict(SERVED[model_type], hidden_size=128)
    build(
        f"vllm/{model_type}", transformers.AutoConfig.for_model(model_type, **fields), torch.float32
    )

# These are the models of the sweep over every type.
FROM_SWEEP = {
    "family": "granitemoe granite gemma3_text phi3 phimoe glm4_moe glm4_moe_lite glm_moe_dsa "
    "qwen3_next qwen3_5_moe_text qwen4_exp_text",
    "other": "gemma3 cohere gemma2 falcon llama4_text phi olmo",
}
for folder, model_types in FROM_SWEEP.items():
    for index, model_type in enumerate(model_types.split()):
        save(f"{folder}/{model_type}", tiny_model(model_type), DTYPES[index % 3])
(root / "other/gemma3/preprocessor_config.json").write_text('{"size": 16}')


def as_old_files_have_it(tensors):
    renamed = {key.removeprefix("transformer."): tensor for key, tensor in tensors.items()}
    masks = {f"h.{layer}.attn.bias": torch.ones(1, 1, 64, 64).tril() for layer in range(3)}
    return {**renamed, **masks, "lm_head.weight": renamed["wte.weight"].clone()}


def with_nan(tensors):
    tensors["transformer.h.1.mlp.c_fc.weight"][3, 5] = torch.nan


def with_one_weight_changed(tensors):
    tensors["transformer.h.1.mlp.c_fc.weight"][3, 5] += 0.5


def with_awkward_values(tensors):
    weight = tensors["model.layers.0.mlp.up_proj.weight"]
    weight[0], weight[1], weight[2] = 0, 0.25, 1e-9
    weight[3, 4] = 1e5
    tensors["mtp.0.weight"] = torch.full((4, 4), 1e5)


def with_extra_head(tensors):
    """As DeepSeek-V3 has it: one layer more than the config counts."""
    last = {key: tensor for key, tensor in tensors.items() if ".layers.2." in key}
    tensors.update({key.replace(".2.", ".3.", 1): tensor.clone() for key, tensor in last.items()})


variant("deepseek-mtp", "family/deepseek_v3", with_extra_head)


def with_tokenizer(name, of, kind, source, more_tokens=(), **settings):
    """The files that transformers' own class for a real family writes."""
    model = json.loads(source.to_str())["model"]
    tokens = [*model["vocab"], *more_tokens]
    vocab = {token: index for index, token in enumerate(tokens)}
    merges = [tuple(merge) for merge in model["merges"]]
    variant(name, of, lambda tensors: None)
    kind(vocab=vocab, merges=merges, **SPECIALS, **settings).save_pretrained(root / name)


characters = SentencePieceBPETokenizer()
characters.train(
    [text], vocab_size=141, special_tokens=["<end>", "<s>", "<unk>"], show_progress=False
)
fallback = [f"<0x{byte:02X}>" for byte in range(256)]
with_tokenizer(
    "llama-characters",
    "family/llama",
    transformers.LlamaTokenizer,
    characters,
    fallback,
    add_bos_token=True,
)
with_tokenizer(
    "qwen-words",
    "family/qwen3_moe",
    transformers.Qwen2Tokenizer,
    trained,
    unk_token=None,
    pad_token="<end>",
)

# For llama.cpp: rows that its K types divide, and the settings that it can follow.
LONG_ROWS = dict(DECODER, hidden_size=256, num_hidden_layers=2, initializer_range=0.04)
build("gguf/llama", transformers.LlamaConfig(**LONG_ROWS, intermediate_size=512), torch.float16)
granite = transformers.GraniteMoeConfig(**LONG_ROWS, intermediate_size=256, num_local_experts=4)
build("gguf/granitemoe", granite, torch.bfloat16)
qwen = transformers.Qwen2MoeConfig(**MOE, num_experts=8, shared_expert_intermediate_size=64)
build("gguf/qwen2_moe", qwen, torch.float32)
long_rope = dict(
    rope_type="longrope",
    partial_rotary_factor=0.5,
    short_factor=[1.0, 1.5, 2.0, 4.0],
    long_factor=[3.0, 5.0, 7.0, 9.0],
)
phi = transformers.Phi3Config(
    **dict(DENSE, max_position_embeddings=16384),
    original_max_position_embeddings=512,
    rope_parameters=long_rope,
)
build("gguf/phi3", phi, torch.float32)
gemma = dict(
    DENSE,
    num_hidden_layers=6,
    head_dim=32,
    sliding_window=4,
    query_pre_attn_scalar=8,
    final_logit_softcapping=2.0,
    rope_parameters=dict(
        full_attention=dict(rope_type="linear", factor=4.0, rope_theta=500.0),
        sliding_attention=dict(rope_type="default", rope_theta=20.0),
    ),
)
tower = dict(hidden_size=32, intermediate_size=64, num_hidden_layers=1, num_attention_heads=2)
for config in (
    transformers.Gemma3TextConfig(**gemma),
    transformers.Gemma3Config(text_config=gemma, vision_config=tower, initializer_range=0.1),
):
    build(f"gguf/{config.model_type}", config, torch.float32)


def with_an_idle_mlp(tensors):
    """A search takes most of its channels from there."""
    tensors["model.layers.1.mlp.down_proj.weight"] *= 0.01


for family in ("llama", "qwen2"):
    variant(f"gguf/uneven-{family}", f"family/{family}", with_an_idle_mlp)


def with_pre_tokenizer(name, steps, ignore_merges=False):
    variant(f"gguf/{name}", "family/llama", lambda tensors: None)
    own = transformers.AutoTokenizer.from_pretrained(root / "family/llama").backend_tokenizer
    own.pre_tokenizer = pre_tokenizers.Sequence(steps)
    own.model.ignore_merges = ignore_merges
    own.save(str(root / "gguf" / name / "tokenizer.json"))


def split_by(pattern):
    on_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    return [pre_tokenizers.Split(Regex(pattern), "isolated"), on_bytes]


ENDINGS, SPACES = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)", r"\s*[\r\n]+|\s+(?!\S)|\s+"
OPENING, MARKS = r"[^\r\n\p{L}\p{N}]?", r" ?[^\s\p{L}\p{N}]+"
UPPER, LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
WORDS = rf"{ENDINGS}|{OPENING}\p{{L}}+|\p{{N}}{{1,3}}|{MARKS}[\r\n]*|{SPACES}"


def cased_words(ending, digits):
    letters = f"{OPENING}{UPPER}*{LOWER}+{ending}|{OPENING}{UPPER}+{LOWER}*{ending}"
    return split_by(rf"{letters}|{digits}|{MARKS}[\r\n/]*|{SPACES}")


digits = pre_tokenizers.Digits(individual_digits=True)
with_pre_tokenizer("smollm", [digits, pre_tokenizers.ByteLevel(add_prefix_space=False)])
with_pre_tokenizer("llama-bpe", split_by(WORDS), ignore_merges=True)
with_pre_tokenizer("dbrx", split_by(WORDS))
with_pre_tokenizer("tekken", cased_words("", r"\p{N}"), ignore_merges=True)
with_pre_tokenizer("gpt-4o", cased_words(f"{ENDINGS}?", r"\p{N}{1,3}"))

variant("gpt2-old", "gpt2", as_old_files_have_it)
variant("gpt2-nan", "gpt2", with_nan)
variant("gpt2-changed", "gpt2", with_one_weight_changed)
variant("llama-awkward", "llama-bias", with_awkward_values)

variant("gpt2-misshapen", "gpt2", lambda tensors: None)
path = root / "gpt2-misshapen" / "config.json"
path.write_text(json.dumps({**json.loads(path.read_text()), "n_positions": 128}))
