"""Registers a twin of each of vLLM's causal language models, whose layers may differ in size."""

PREFIX = "Espalier"


def register() -> None:
    """vLLM calls this in each of its processes. Importing a model here would start CUDA."""
    from vllm import ModelRegistry
    from vllm.model_executor.models.config import MODELS_CONFIG_MAP

    for stock in list(ModelRegistry.get_supported_archs()):
        if stock.startswith(PREFIX) or not stock.endswith(("ForCausalLM", "LMHeadModel")):
            continue
        twin = PREFIX + stock
        ModelRegistry.register_model(twin, f"{__name__}.models:{twin}")
        if stock in MODELS_CONFIG_MAP:
            MODELS_CONFIG_MAP[twin] = MODELS_CONFIG_MAP[stock]
