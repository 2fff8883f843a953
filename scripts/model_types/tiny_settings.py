"""What the generic rules of tiny.py cannot know about single model types."""

from typing import Any

SLIDING_AND_FULL = ["sliding_attention", "full_attention"] * 2
LINEAR_AND_FULL = ["linear_attention", "full_attention"] * 2
DENSE_THEN_SPARSE = ["dense", "sparse", "sparse", "sparse"]

# For types whose experts take their width from intermediate_size.
NARROW_EXPERTS = dict(intermediate_size=32)
# The last two layers reuse the keys and values of the first two.
SHARED_KV = dict(num_kv_shared_layers=2)
PER_LAYER_EMBEDDINGS = dict(hidden_size_per_layer_input=32)
GEMMA_4 = dict(
    SHARED_KV,
    global_head_dim=32,
    attention_k_eq_v=True,
    num_global_key_value_heads=1,
    use_double_wide_mlp=True,
)
QWEN_3_5 = dict(
    head_dim=32,
    rope_parameters=dict(
        rope_type="default",
        rope_theta=10000.0,
        partial_rotary_factor=0.25,
        mrope_section=[2, 1, 1],
        mrope_interleaved=True,
    ),
)
BLT_PART = dict(
    hidden_size=64,
    intermediate_size=128,
    num_hidden_layers=2,
    num_attention_heads=4,
    max_position_embeddings=128,
)
BLT_LOCAL_PART = dict(BLT_PART, vocab_size=397, hidden_size_global=128)


def _multimodal_rope(*sections: int, **others: Any) -> dict[str, Any]:
    rope = dict(rope_type="default", rope_theta=10000.0, mrope_section=list(sections), **others)
    return dict(rope_parameters=rope)


# Language models with a vision tower, which AutoModelForCausalLM does not list.
WRAPPERS = (
    "aya_vision",
    "cohere2_vision",
    "glm4v",
    "glm4v_moe",
    "idefics3",
    "internvl",
    "kimi_k25",
    "lfm2_vl",
    "llava",
    "llava_next",
    "llava_onevision",
    "mistral3",
    "ovis2",
    "qwen2_5_vl",
    "qwen2_vl",
    "qwen3_vl",
    "qwen3_vl_moe",
    "smolvlm",
)

# Applied after the generic rules. A dict for a sub-config is merged with the rules' own, and a
# wrapper's text_config also gets the entry of its own type.
OVERRIDES: dict[str, dict[str, Any]] = {
    "aya_vision": dict(alignment_intermediate_size=64),
    "cohere2_vision": dict(alignment_intermediate_size=64),
    "glm4v_text": _multimodal_rope(2, 3, 3),
    "glm4v_moe_text": _multimodal_rope(2, 1, 1, partial_rotary_factor=0.5),
    "lfm2_vl": dict(projector_hidden_size=64),
    "qwen2_5_vl_text": _multimodal_rope(2, 3, 3),
    "qwen2_vl": dict(vision_config=dict(embed_dim=32)),
    "qwen2_vl_text": _multimodal_rope(2, 3, 3),
    "afmoe": dict(mup_enabled=True, global_attn_every_n_layers=2),
    "aria_text": NARROW_EXPERTS,
    "axk2": dict(gated_norm_rank=16),
    "bamba": dict(attn_layer_indices=[1, 3]),
    # Block-sparse attention is for encoders only.
    "big_bird": dict(attention_type="original_full"),
    "bigbird_pegasus": dict(attention_type="original_full"),
    "blenderbot": dict(encoder_no_repeat_ngram_size=0),
    "blt": dict(
        # Its config has no layer count, without which transformers cannot make a cache.
        use_cache=False,
        encoder_hash_byte_group_vocab=128,
        encoder_hash_byte_group_size=[3, 4],
        patcher_config=dict(BLT_PART, vocab_size=397),
        encoder_config=BLT_LOCAL_PART,
        decoder_config=BLT_LOCAL_PART,
        global_config=dict(BLT_PART, hidden_size=128),
    ),
    "cohere": dict(use_qk_norm=True),
    "cohere2_moe": dict(NARROW_EXPERTS, mlp_layer_types=DENSE_THEN_SPARSE),
    "cohere_compass_text": dict(
        layer_types=SLIDING_AND_FULL,
        rope_parameters=dict(
            sliding_attention=dict(
                rope_type="default", rope_theta=10000.0, mrope_section=[3, 3, 2]
            ),
            full_attention=None,
        ),
    ),
    "cpmant": dict(dim_head=16, dim_ff=128),
    "ctrl": dict(dff=128),
    "dbrx": dict(
        attn_config=dict(kv_n_heads=2, clip_qkv=1.5, rope_theta=10000.0),
        ffn_config=dict(hidden_size=64, ffn_hidden_size=32, moe_num_experts=8, moe_top_k=2),
    ),
    "deepseek_v2": dict(topk_method="group_limited_greedy"),
    "deepseek_v4": dict(
        num_key_value_heads=1,
        head_dim=32,
        partial_rotary_factor=0.25,
        o_groups=2,
        index_topk=4,
        layer_types=[
            "sliding_attention",
            "compressed_sparse_attention",
            "heavily_compressed_attention",
            "compressed_sparse_attention",
        ],
        compress_rates=dict(compressed_sparse_attention=4, heavily_compressed_attention=8),
        moe_intermediate_size=32,
    ),
    "doge": dict(keep_window_size=8, sliding_window=None),
    "electra": dict(embedding_size=32),
    "ernie4_5_moe": dict(use_bias=True),
    "falcon": dict(new_decoder_architecture=True, num_kv_heads=2),
    "falcon_h1": dict(
        mamba_d_ssm=128,
        mamba_rms_norm=True,
        attention_in_multiplier=1.25,
        attention_out_multiplier=0.75,
        key_multiplier=1.5,
        mlp_multipliers=[1.25, 0.75],
        ssm_in_multiplier=1.25,
        ssm_out_multiplier=0.75,
        ssm_multipliers=[0.75, 1.25, 0.5, 1.5, 0.875],
    ),
    "flex_olmo": NARROW_EXPERTS,
    "fuyu": dict(patch_size=4, image_size=16),
    "gemma3": dict(mm_tokens_per_image=4),
    "gemma3n_text": dict(
        SHARED_KV,
        **PER_LAYER_EMBEDDINGS,
        laurel_rank=32,
        activation_sparsity_pattern=[0.95, 0.95, 0.0, 0.0],
    ),
    "gemma4": dict(audio_config=dict(output_proj_dims=32, subsampling_conv_channels=[16, 8])),
    "gemma4_text": dict(GEMMA_4, **PER_LAYER_EMBEDDINGS, enable_moe_block=True, top_k_experts=2),
    "gemma4_unified": dict(
        vision_config=dict(mm_embed_dim=32, output_proj_dims=32, mm_posemb_size=16),
        audio_config=dict(audio_embed_dim=32),
    ),
    "gemma4_unified_text": GEMMA_4,
    "glm4_moe": dict(use_qk_norm=True),
    "glm_moe_dsa": dict(indexer_types=["full", "shared"] * 2),
    "got_ocr2": dict(vision_config=dict(output_channels=32, global_attn_indexes=[0])),
    "gpt_neo": dict(attention_types=[[["global", "local"], 2]]),
    "gpt_oss": NARROW_EXPERTS,
    "granitemoe": NARROW_EXPERTS,
    "granitemoe_swa": NARROW_EXPERTS,
    "granitemoehybrid": dict(NARROW_EXPERTS, layer_types=LINEAR_AND_FULL),
    "granitemoeshared": NARROW_EXPERTS,
    # The layers of each of its two stacks.
    "hrm_text": dict(num_hidden_layers=2, L_cycles=2),
    "hunyuan_v1_moe": NARROW_EXPERTS,
    "inkling_text": dict(
        mlp_layer_types=DENSE_THEN_SPARSE,
        swa_head_dim=16,
        swa_num_attention_heads=4,
        swa_num_key_value_heads=2,
        rel_extent=16,
        log_scaling_n_floor=8,
        logits_mup_width_multiplier=1.25,
    ),
    "jamba": dict(intermediate_size=64, attn_layer_period=3, attn_layer_offset=0),
    "jetmoe": NARROW_EXPERTS,
    "laguna": dict(layer_types=SLIDING_AND_FULL, num_attention_heads_per_layer=[6, 4] * 2),
    "lfm2": dict(full_attn_idxs=[1, 3], block_auto_adjust_ff_dim=False),
    "lfm2_moe": dict(layer_types=["conv", "full_attention"] * 2),
    "llama4": dict(
        vision_config=dict(
            intermediate_size=128,
            vision_output_dim=32,
            projector_input_dim=32,
            projector_output_dim=32,
        )
    ),
    "llama4_text": dict(NARROW_EXPERTS, interleave_moe_layer_step=2, floor_scale=8),
    # Each of its layers holds two attention blocks.
    "longcat_flash": dict(num_layers=2, zero_expert_num=4),
    "mamba2": dict(num_heads=8),
    "mellum": dict(layer_types=SLIDING_AND_FULL, mlp_layer_types=DENSE_THEN_SPARSE),
    "mimo_v2_flash": dict(head_dim=24, num_key_value_heads=1),
    "minicpm3": dict(dim_model_base=48, scale_emb=2),
    "minimax": dict(
        NARROW_EXPERTS,
        sliding_window=None,
        block_size=16,
        full_attn_alpha_factor=1.25,
        full_attn_beta_factor=0.75,
        linear_attn_alpha_factor=1.5,
        linear_attn_beta_factor=0.875,
        mlp_alpha_factor=1.125,
        mlp_beta_factor=0.625,
    ),
    "minimax_m2": NARROW_EXPERTS,
    "minimax_m3_vl_text": dict(
        NARROW_EXPERTS,
        layer_types=["full_attention", "minimax_m3_sparse"] * 2,
        mlp_layer_types=DENSE_THEN_SPARSE,
        index_n_heads=2,
        index_block_size=4,
        index_topk_blocks=3,
    ),
    "ministral": dict(layer_types=SLIDING_AND_FULL),
    "mixtral": NARROW_EXPERTS,
    "mllama": dict(vision_config=dict(intermediate_layers_indices=[0], vision_output_dim=64)),
    "mllama_text_model": dict(cross_attention_layers=[2]),
    "modernbert-decoder": dict(local_attention=16),
    "nemotron_h": dict(moe_latent_size=32, sliding_window=None),
    "olmoe": NARROW_EXPERTS,
    "opt": dict(word_embed_proj_dim=64),
    "phi3": dict(original_max_position_embeddings=128),
    "phi4_multimodal": dict(
        original_max_position_embeddings=128,
        vision_config=dict(crop_size=16),
        audio_config=dict(
            ext_pw_out_channel=32, depthwise_separable_out_channel=32, nemo_conv_channels=32
        ),
    ),
    "phimoe": NARROW_EXPERTS,
    "prophetnet": dict(num_encoder_layers=4, num_decoder_layers=4, num_decoder_attention_heads=4),
    "qwen3_5_moe_text": QWEN_3_5,
    "qwen3_5_text": QWEN_3_5,
    "qwen4_exp_text": dict(
        QWEN_3_5,
        hc_lowrank=32,
        indexer_n_heads=16,
        indexer_kv_heads=1,
        indexer_head_dim=16,
        indexer_budget=8,
        indexer_compress_ratio=2,
        ple_layer_ids=[1],
        heads_per_ngram=2,
        ngram_vocab_size_base=128,
        split_ngram_parts=2,
    ),
    "recurrent_gemma": dict(lru_width=64),
    "reformer": dict(
        attention_head_size=16,
        feed_forward_size=128,
        attn_layers=["local", "lsh"] * 2,
        axial_pos_embds_dim=[32, 32],
        axial_pos_shape=[8, 16],
        hash_seed=0,
        num_buckets=4,
    ),
    "rembert": dict(input_embedding_size=32, output_embedding_size=96),
    "roc_bert": dict(
        pronunciation_embed_dim=32,
        pronunciation_vocab_size=32,
        shape_embed_dim=32,
        shape_vocab_size=32,
    ),
    "rwkv": dict(rescale_every=2),
    "xlm": dict(causal=True, bos_index=0, eos_index=0, pad_index=0),
    "xlnet": dict(d_inner=128, d_head=16),
    "xlstm": dict(qk_dim_factor=1.0, gate_soft_cap=2.0),
    "xmod": dict(default_language="en_XX"),
    # Given a padding id, transformers zeroes that row of the embedding on every load.
    "youtu": dict(pad_token_id=None),
    "zamba": dict(attention_head_dim=32),
    # Its adapters need a key for every head.
    "zamba2": dict(
        num_key_value_heads=4, adapter_rank=32, use_shared_attention_adapter=True, use_mem_rope=True
    ),
    "zaya": dict(
        num_experts_per_tok=1, router_hidden_size=32, layer_types=["hybrid_sliding", "hybrid"] * 2
    ),
}

DRAFTER = "It drafts from another model's hidden states and keys, and cannot run on token ids."
CODEBOOKS = "It predicts several audio codebooks at once, conditioned on a separate text encoder."

UNBUILDABLE: dict[str, str] = {
    "emu3": "Stock transformers leaves weights unloaded when it reads a whole checkpoint.",
    "gemma3n": "Its vision tower needs timm and Pillow; gemma3n_text covers its language model.",
    "gemma4_assistant": DRAFTER,
    "gemma4_unified_assistant": DRAFTER,
    "musicgen": CODEBOOKS,
    "musicgen_melody": CODEBOOKS,
}
