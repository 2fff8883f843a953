from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Value(_message.Message):
    __slots__ = ("node", "integer", "real", "flag", "text", "list", "integers", "reals")
    NODE_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    REAL_FIELD_NUMBER: _ClassVar[int]
    FLAG_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    LIST_FIELD_NUMBER: _ClassVar[int]
    INTEGERS_FIELD_NUMBER: _ClassVar[int]
    REALS_FIELD_NUMBER: _ClassVar[int]
    node: int
    integer: int
    real: float
    flag: bool
    text: str
    list: ValueList
    integers: Integers
    reals: Reals
    def __init__(self, node: _Optional[int] = ..., integer: _Optional[int] = ..., real: _Optional[float] = ..., flag: _Optional[bool] = ..., text: _Optional[str] = ..., list: _Optional[_Union[ValueList, _Mapping]] = ..., integers: _Optional[_Union[Integers, _Mapping]] = ..., reals: _Optional[_Union[Reals, _Mapping]] = ...) -> None: ...

class ValueList(_message.Message):
    __slots__ = ("items",)
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    items: _containers.RepeatedCompositeFieldContainer[Value]
    def __init__(self, items: _Optional[_Iterable[_Union[Value, _Mapping]]] = ...) -> None: ...

class Integers(_message.Message):
    __slots__ = ("items",)
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    items: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, items: _Optional[_Iterable[int]] = ...) -> None: ...

class Reals(_message.Message):
    __slots__ = ("items",)
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    items: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, items: _Optional[_Iterable[float]] = ...) -> None: ...

class Node(_message.Message):
    __slots__ = ("op", "operands")
    OP_FIELD_NUMBER: _ClassVar[int]
    OPERANDS_FIELD_NUMBER: _ClassVar[int]
    op: str
    operands: _containers.RepeatedCompositeFieldContainer[Value]
    def __init__(self, op: _Optional[str] = ..., operands: _Optional[_Iterable[_Union[Value, _Mapping]]] = ...) -> None: ...

class Program(_message.Message):
    __slots__ = ("nodes", "outputs")
    NODES_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    nodes: _containers.RepeatedCompositeFieldContainer[Node]
    outputs: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, nodes: _Optional[_Iterable[_Union[Node, _Mapping]]] = ..., outputs: _Optional[_Iterable[int]] = ...) -> None: ...

class HostTensor(_message.Message):
    __slots__ = ("shape", "values")
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    shape: _containers.RepeatedScalarFieldContainer[int]
    values: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, shape: _Optional[_Iterable[int]] = ..., values: _Optional[_Iterable[float]] = ...) -> None: ...

class Overlay(_message.Message):
    __slots__ = ("path", "weight", "forward", "attribute", "activation_hook")
    PATH_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    FORWARD_FIELD_NUMBER: _ClassVar[int]
    ATTRIBUTE_FIELD_NUMBER: _ClassVar[int]
    ACTIVATION_HOOK_FIELD_NUMBER: _ClassVar[int]
    path: str
    weight: Program
    forward: Program
    attribute: int
    activation_hook: Program
    def __init__(self, path: _Optional[str] = ..., weight: _Optional[_Union[Program, _Mapping]] = ..., forward: _Optional[_Union[Program, _Mapping]] = ..., attribute: _Optional[int] = ..., activation_hook: _Optional[_Union[Program, _Mapping]] = ...) -> None: ...

class Sample(_message.Message):
    __slots__ = ("tokens", "scored")
    TOKENS_FIELD_NUMBER: _ClassVar[int]
    SCORED_FIELD_NUMBER: _ClassVar[int]
    tokens: _containers.RepeatedScalarFieldContainer[int]
    scored: _containers.RepeatedScalarFieldContainer[bool]
    def __init__(self, tokens: _Optional[_Iterable[int]] = ..., scored: _Optional[_Iterable[bool]] = ...) -> None: ...

class Batch(_message.Message):
    __slots__ = ("samples",)
    SAMPLES_FIELD_NUMBER: _ClassVar[int]
    samples: _containers.RepeatedCompositeFieldContainer[Sample]
    def __init__(self, samples: _Optional[_Iterable[_Union[Sample, _Mapping]]] = ...) -> None: ...

class DescribeRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class DescribeResponse(_message.Message):
    __slots__ = ("instance", "device", "threads", "kernels", "ops", "is_faster_in_bfloat16", "warnings", "memory_bytes", "ranks")
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    DEVICE_FIELD_NUMBER: _ClassVar[int]
    THREADS_FIELD_NUMBER: _ClassVar[int]
    KERNELS_FIELD_NUMBER: _ClassVar[int]
    OPS_FIELD_NUMBER: _ClassVar[int]
    IS_FASTER_IN_BFLOAT16_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    MEMORY_BYTES_FIELD_NUMBER: _ClassVar[int]
    RANKS_FIELD_NUMBER: _ClassVar[int]
    instance: str
    device: str
    threads: int
    kernels: str
    ops: _containers.RepeatedScalarFieldContainer[str]
    is_faster_in_bfloat16: bool
    warnings: _containers.RepeatedScalarFieldContainer[str]
    memory_bytes: float
    ranks: int
    def __init__(self, instance: _Optional[str] = ..., device: _Optional[str] = ..., threads: _Optional[int] = ..., kernels: _Optional[str] = ..., ops: _Optional[_Iterable[str]] = ..., is_faster_in_bfloat16: _Optional[bool] = ..., warnings: _Optional[_Iterable[str]] = ..., memory_bytes: _Optional[float] = ..., ranks: _Optional[int] = ...) -> None: ...

class TokenizeRequest(_message.Message):
    __slots__ = ("folder", "texts", "special_tokens")
    FOLDER_FIELD_NUMBER: _ClassVar[int]
    TEXTS_FIELD_NUMBER: _ClassVar[int]
    SPECIAL_TOKENS_FIELD_NUMBER: _ClassVar[int]
    folder: str
    texts: _containers.RepeatedScalarFieldContainer[str]
    special_tokens: bool
    def __init__(self, folder: _Optional[str] = ..., texts: _Optional[_Iterable[str]] = ..., special_tokens: _Optional[bool] = ...) -> None: ...

class TokenizeResponse(_message.Message):
    __slots__ = ("texts", "end_of_text")
    class Tokens(_message.Message):
        __slots__ = ("ids",)
        IDS_FIELD_NUMBER: _ClassVar[int]
        ids: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, ids: _Optional[_Iterable[int]] = ...) -> None: ...
    TEXTS_FIELD_NUMBER: _ClassVar[int]
    END_OF_TEXT_FIELD_NUMBER: _ClassVar[int]
    texts: _containers.RepeatedCompositeFieldContainer[TokenizeResponse.Tokens]
    end_of_text: int
    def __init__(self, texts: _Optional[_Iterable[_Union[TokenizeResponse.Tokens, _Mapping]]] = ..., end_of_text: _Optional[int] = ...) -> None: ...

class DetokenizeRequest(_message.Message):
    __slots__ = ("folder", "sequences")
    FOLDER_FIELD_NUMBER: _ClassVar[int]
    SEQUENCES_FIELD_NUMBER: _ClassVar[int]
    folder: str
    sequences: _containers.RepeatedCompositeFieldContainer[TokenizeResponse.Tokens]
    def __init__(self, folder: _Optional[str] = ..., sequences: _Optional[_Iterable[_Union[TokenizeResponse.Tokens, _Mapping]]] = ...) -> None: ...

class DetokenizeResponse(_message.Message):
    __slots__ = ("texts",)
    TEXTS_FIELD_NUMBER: _ClassVar[int]
    texts: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, texts: _Optional[_Iterable[str]] = ...) -> None: ...

class RenderChatsRequest(_message.Message):
    __slots__ = ("folder", "chats")
    FOLDER_FIELD_NUMBER: _ClassVar[int]
    CHATS_FIELD_NUMBER: _ClassVar[int]
    folder: str
    chats: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, folder: _Optional[str] = ..., chats: _Optional[_Iterable[str]] = ...) -> None: ...

class RenderChatsResponse(_message.Message):
    __slots__ = ("chats", "end_of_text")
    class Rendering(_message.Message):
        __slots__ = ("text", "error")
        TEXT_FIELD_NUMBER: _ClassVar[int]
        ERROR_FIELD_NUMBER: _ClassVar[int]
        text: str
        error: str
        def __init__(self, text: _Optional[str] = ..., error: _Optional[str] = ...) -> None: ...
    CHATS_FIELD_NUMBER: _ClassVar[int]
    END_OF_TEXT_FIELD_NUMBER: _ClassVar[int]
    chats: _containers.RepeatedCompositeFieldContainer[RenderChatsResponse.Rendering]
    end_of_text: str
    def __init__(self, chats: _Optional[_Iterable[_Union[RenderChatsResponse.Rendering, _Mapping]]] = ..., end_of_text: _Optional[str] = ...) -> None: ...

class DescribeTokenizerRequest(_message.Message):
    __slots__ = ("folder",)
    FOLDER_FIELD_NUMBER: _ClassVar[int]
    folder: str
    def __init__(self, folder: _Optional[str] = ...) -> None: ...

class DescribeTokenizerResponse(_message.Message):
    __slots__ = ("definition", "named_tokens", "chat_templates", "end_of_turn", "has_wrong_class")
    class NamedTokensEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class ChatTemplatesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    DEFINITION_FIELD_NUMBER: _ClassVar[int]
    NAMED_TOKENS_FIELD_NUMBER: _ClassVar[int]
    CHAT_TEMPLATES_FIELD_NUMBER: _ClassVar[int]
    END_OF_TURN_FIELD_NUMBER: _ClassVar[int]
    HAS_WRONG_CLASS_FIELD_NUMBER: _ClassVar[int]
    definition: str
    named_tokens: _containers.ScalarMap[str, int]
    chat_templates: _containers.ScalarMap[str, str]
    end_of_turn: int
    has_wrong_class: bool
    def __init__(self, definition: _Optional[str] = ..., named_tokens: _Optional[_Mapping[str, int]] = ..., chat_templates: _Optional[_Mapping[str, str]] = ..., end_of_turn: _Optional[int] = ..., has_wrong_class: _Optional[bool] = ...) -> None: ...

class RunByDefaultRequest(_message.Message):
    __slots__ = ("folder", "architecture", "tokens")
    FOLDER_FIELD_NUMBER: _ClassVar[int]
    ARCHITECTURE_FIELD_NUMBER: _ClassVar[int]
    TOKENS_FIELD_NUMBER: _ClassVar[int]
    folder: str
    architecture: str
    tokens: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, folder: _Optional[str] = ..., architecture: _Optional[str] = ..., tokens: _Optional[_Iterable[int]] = ...) -> None: ...

class RunByDefaultResponse(_message.Message):
    __slots__ = ("dtype", "top_logits", "next_token_logits")
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    TOP_LOGITS_FIELD_NUMBER: _ClassVar[int]
    NEXT_TOKEN_LOGITS_FIELD_NUMBER: _ClassVar[int]
    dtype: str
    top_logits: _containers.RepeatedScalarFieldContainer[float]
    next_token_logits: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, dtype: _Optional[str] = ..., top_logits: _Optional[_Iterable[float]] = ..., next_token_logits: _Optional[_Iterable[float]] = ...) -> None: ...

class ComputeRequest(_message.Message):
    __slots__ = ("scope", "program", "delivery")
    class Delivery(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        DELIVERY_UNSPECIFIED: _ClassVar[ComputeRequest.Delivery]
        DELIVERY_FETCH: _ClassVar[ComputeRequest.Delivery]
        DELIVERY_KEEP: _ClassVar[ComputeRequest.Delivery]
        DELIVERY_TRAINABLE: _ClassVar[ComputeRequest.Delivery]
    DELIVERY_UNSPECIFIED: ComputeRequest.Delivery
    DELIVERY_FETCH: ComputeRequest.Delivery
    DELIVERY_KEEP: ComputeRequest.Delivery
    DELIVERY_TRAINABLE: ComputeRequest.Delivery
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    PROGRAM_FIELD_NUMBER: _ClassVar[int]
    DELIVERY_FIELD_NUMBER: _ClassVar[int]
    scope: str
    program: Program
    delivery: ComputeRequest.Delivery
    def __init__(self, scope: _Optional[str] = ..., program: _Optional[_Union[Program, _Mapping]] = ..., delivery: _Optional[_Union[ComputeRequest.Delivery, str]] = ...) -> None: ...

class ComputeResponse(_message.Message):
    __slots__ = ("tensors", "handles")
    TENSORS_FIELD_NUMBER: _ClassVar[int]
    HANDLES_FIELD_NUMBER: _ClassVar[int]
    tensors: _containers.RepeatedCompositeFieldContainer[HostTensor]
    handles: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, tensors: _Optional[_Iterable[_Union[HostTensor, _Mapping]]] = ..., handles: _Optional[_Iterable[str]] = ...) -> None: ...

class SaveRequest(_message.Message):
    __slots__ = ("path", "program")
    PATH_FIELD_NUMBER: _ClassVar[int]
    PROGRAM_FIELD_NUMBER: _ClassVar[int]
    path: str
    program: Program
    def __init__(self, path: _Optional[str] = ..., program: _Optional[_Union[Program, _Mapping]] = ...) -> None: ...

class SaveResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class OpenModelRequest(_message.Message):
    __slots__ = ("scope", "folder", "architecture", "blocks", "keep_packed", "weights", "half_type", "pruning_rate", "is_offloaded", "checks_assumptions", "spare_bytes", "host_bytes", "is_sharded")
    class Block(_message.Message):
        __slots__ = ("module", "first_half", "second_half", "projections")
        MODULE_FIELD_NUMBER: _ClassVar[int]
        FIRST_HALF_FIELD_NUMBER: _ClassVar[int]
        SECOND_HALF_FIELD_NUMBER: _ClassVar[int]
        PROJECTIONS_FIELD_NUMBER: _ClassVar[int]
        module: str
        first_half: str
        second_half: str
        projections: _containers.RepeatedScalarFieldContainer[str]
        def __init__(self, module: _Optional[str] = ..., first_half: _Optional[str] = ..., second_half: _Optional[str] = ..., projections: _Optional[_Iterable[str]] = ...) -> None: ...
    class Weight(_message.Message):
        __slots__ = ("name", "shape", "program", "stays")
        NAME_FIELD_NUMBER: _ClassVar[int]
        SHAPE_FIELD_NUMBER: _ClassVar[int]
        PROGRAM_FIELD_NUMBER: _ClassVar[int]
        STAYS_FIELD_NUMBER: _ClassVar[int]
        name: str
        shape: _containers.RepeatedScalarFieldContainer[int]
        program: Program
        stays: bool
        def __init__(self, name: _Optional[str] = ..., shape: _Optional[_Iterable[int]] = ..., program: _Optional[_Union[Program, _Mapping]] = ..., stays: _Optional[bool] = ...) -> None: ...
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    FOLDER_FIELD_NUMBER: _ClassVar[int]
    ARCHITECTURE_FIELD_NUMBER: _ClassVar[int]
    BLOCKS_FIELD_NUMBER: _ClassVar[int]
    KEEP_PACKED_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    HALF_TYPE_FIELD_NUMBER: _ClassVar[int]
    PRUNING_RATE_FIELD_NUMBER: _ClassVar[int]
    IS_OFFLOADED_FIELD_NUMBER: _ClassVar[int]
    CHECKS_ASSUMPTIONS_FIELD_NUMBER: _ClassVar[int]
    SPARE_BYTES_FIELD_NUMBER: _ClassVar[int]
    HOST_BYTES_FIELD_NUMBER: _ClassVar[int]
    IS_SHARDED_FIELD_NUMBER: _ClassVar[int]
    scope: str
    folder: str
    architecture: str
    blocks: _containers.RepeatedCompositeFieldContainer[OpenModelRequest.Block]
    keep_packed: bool
    weights: _containers.RepeatedCompositeFieldContainer[OpenModelRequest.Weight]
    half_type: str
    pruning_rate: float
    is_offloaded: bool
    checks_assumptions: bool
    spare_bytes: float
    host_bytes: float
    is_sharded: bool
    def __init__(self, scope: _Optional[str] = ..., folder: _Optional[str] = ..., architecture: _Optional[str] = ..., blocks: _Optional[_Iterable[_Union[OpenModelRequest.Block, _Mapping]]] = ..., keep_packed: _Optional[bool] = ..., weights: _Optional[_Iterable[_Union[OpenModelRequest.Weight, _Mapping]]] = ..., half_type: _Optional[str] = ..., pruning_rate: _Optional[float] = ..., is_offloaded: _Optional[bool] = ..., checks_assumptions: _Optional[bool] = ..., spare_bytes: _Optional[float] = ..., host_bytes: _Optional[float] = ..., is_sharded: _Optional[bool] = ...) -> None: ...

class OpenModelResponse(_message.Message):
    __slots__ = ("handle", "hidden_size", "parameters", "buffers")
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    HIDDEN_SIZE_FIELD_NUMBER: _ClassVar[int]
    PARAMETERS_FIELD_NUMBER: _ClassVar[int]
    BUFFERS_FIELD_NUMBER: _ClassVar[int]
    handle: str
    hidden_size: int
    parameters: _containers.RepeatedScalarFieldContainer[str]
    buffers: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, handle: _Optional[str] = ..., hidden_size: _Optional[int] = ..., parameters: _Optional[_Iterable[str]] = ..., buffers: _Optional[_Iterable[str]] = ...) -> None: ...

class Observer(_message.Message):
    __slots__ = ("path", "program", "reduction", "is_activation_hook", "is_pooled", "takes_gradients", "changes")
    class Reduction(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        REDUCTION_UNSPECIFIED: _ClassVar[Observer.Reduction]
        REDUCTION_SUM: _ClassVar[Observer.Reduction]
        REDUCTION_MAX: _ClassVar[Observer.Reduction]
        REDUCTION_CONCATENATE: _ClassVar[Observer.Reduction]
        REDUCTION_LARGEST: _ClassVar[Observer.Reduction]
    REDUCTION_UNSPECIFIED: Observer.Reduction
    REDUCTION_SUM: Observer.Reduction
    REDUCTION_MAX: Observer.Reduction
    REDUCTION_CONCATENATE: Observer.Reduction
    REDUCTION_LARGEST: Observer.Reduction
    class Change(_message.Message):
        __slots__ = ("overlays",)
        OVERLAYS_FIELD_NUMBER: _ClassVar[int]
        overlays: _containers.RepeatedCompositeFieldContainer[Overlay]
        def __init__(self, overlays: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ...) -> None: ...
    PATH_FIELD_NUMBER: _ClassVar[int]
    PROGRAM_FIELD_NUMBER: _ClassVar[int]
    REDUCTION_FIELD_NUMBER: _ClassVar[int]
    IS_ACTIVATION_HOOK_FIELD_NUMBER: _ClassVar[int]
    IS_POOLED_FIELD_NUMBER: _ClassVar[int]
    TAKES_GRADIENTS_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    path: str
    program: Program
    reduction: Observer.Reduction
    is_activation_hook: bool
    is_pooled: bool
    takes_gradients: bool
    changes: _containers.RepeatedCompositeFieldContainer[Observer.Change]
    def __init__(self, path: _Optional[str] = ..., program: _Optional[_Union[Program, _Mapping]] = ..., reduction: _Optional[_Union[Observer.Reduction, str]] = ..., is_activation_hook: _Optional[bool] = ..., is_pooled: _Optional[bool] = ..., takes_gradients: _Optional[bool] = ..., changes: _Optional[_Iterable[_Union[Observer.Change, _Mapping]]] = ...) -> None: ...

class ObserveRequest(_message.Message):
    __slots__ = ("scope", "model", "batches", "observers", "overlays", "losses")
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    BATCHES_FIELD_NUMBER: _ClassVar[int]
    OBSERVERS_FIELD_NUMBER: _ClassVar[int]
    OVERLAYS_FIELD_NUMBER: _ClassVar[int]
    LOSSES_FIELD_NUMBER: _ClassVar[int]
    scope: str
    model: str
    batches: _containers.RepeatedCompositeFieldContainer[Batch]
    observers: _containers.RepeatedCompositeFieldContainer[Observer]
    overlays: _containers.RepeatedCompositeFieldContainer[Overlay]
    losses: Program
    def __init__(self, scope: _Optional[str] = ..., model: _Optional[str] = ..., batches: _Optional[_Iterable[_Union[Batch, _Mapping]]] = ..., observers: _Optional[_Iterable[_Union[Observer, _Mapping]]] = ..., overlays: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ..., losses: _Optional[_Union[Program, _Mapping]] = ...) -> None: ...

class ObserveResponse(_message.Message):
    __slots__ = ("batches_done", "handles", "progress")
    BATCHES_DONE_FIELD_NUMBER: _ClassVar[int]
    HANDLES_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    batches_done: int
    handles: _containers.RepeatedScalarFieldContainer[str]
    progress: float
    def __init__(self, batches_done: _Optional[int] = ..., handles: _Optional[_Iterable[str]] = ..., progress: _Optional[float] = ...) -> None: ...

class OpenWalkRequest(_message.Message):
    __slots__ = ("scope", "model", "batches")
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    BATCHES_FIELD_NUMBER: _ClassVar[int]
    scope: str
    model: str
    batches: _containers.RepeatedCompositeFieldContainer[Batch]
    def __init__(self, scope: _Optional[str] = ..., model: _Optional[str] = ..., batches: _Optional[_Iterable[_Union[Batch, _Mapping]]] = ...) -> None: ...

class OpenWalkResponse(_message.Message):
    __slots__ = ("handle",)
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    def __init__(self, handle: _Optional[str] = ...) -> None: ...

class ObserveAheadRequest(_message.Message):
    __slots__ = ("scope", "sequential_pass", "observers", "advances")
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    SEQUENTIAL_PASS_FIELD_NUMBER: _ClassVar[int]
    OBSERVERS_FIELD_NUMBER: _ClassVar[int]
    ADVANCES_FIELD_NUMBER: _ClassVar[int]
    scope: str
    sequential_pass: str
    observers: _containers.RepeatedCompositeFieldContainer[Observer]
    advances: bool
    def __init__(self, scope: _Optional[str] = ..., sequential_pass: _Optional[str] = ..., observers: _Optional[_Iterable[_Union[Observer, _Mapping]]] = ..., advances: _Optional[bool] = ...) -> None: ...

class ObserveAheadResponse(_message.Message):
    __slots__ = ("handles",)
    HANDLES_FIELD_NUMBER: _ClassVar[int]
    handles: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, handles: _Optional[_Iterable[str]] = ...) -> None: ...

class AdvanceRequest(_message.Message):
    __slots__ = ("sequential_pass", "overlays")
    SEQUENTIAL_PASS_FIELD_NUMBER: _ClassVar[int]
    OVERLAYS_FIELD_NUMBER: _ClassVar[int]
    sequential_pass: str
    overlays: _containers.RepeatedCompositeFieldContainer[Overlay]
    def __init__(self, sequential_pass: _Optional[str] = ..., overlays: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ...) -> None: ...

class AdvanceResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class OpenScorerRequest(_message.Message):
    __slots__ = ("scope", "reference_model", "batches")
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_MODEL_FIELD_NUMBER: _ClassVar[int]
    BATCHES_FIELD_NUMBER: _ClassVar[int]
    scope: str
    reference_model: str
    batches: _containers.RepeatedCompositeFieldContainer[Batch]
    def __init__(self, scope: _Optional[str] = ..., reference_model: _Optional[str] = ..., batches: _Optional[_Iterable[_Union[Batch, _Mapping]]] = ...) -> None: ...

class OpenScorerResponse(_message.Message):
    __slots__ = ("handle",)
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    def __init__(self, handle: _Optional[str] = ...) -> None: ...

class ScoreRequest(_message.Message):
    __slots__ = ("scorer", "model", "overlays", "candidates", "metrics", "anchor")
    class Candidate(_message.Message):
        __slots__ = ("overlays",)
        OVERLAYS_FIELD_NUMBER: _ClassVar[int]
        overlays: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, overlays: _Optional[_Iterable[int]] = ...) -> None: ...
    SCORER_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    OVERLAYS_FIELD_NUMBER: _ClassVar[int]
    CANDIDATES_FIELD_NUMBER: _ClassVar[int]
    METRICS_FIELD_NUMBER: _ClassVar[int]
    ANCHOR_FIELD_NUMBER: _ClassVar[int]
    scorer: str
    model: str
    overlays: _containers.RepeatedCompositeFieldContainer[Overlay]
    candidates: _containers.RepeatedCompositeFieldContainer[ScoreRequest.Candidate]
    metrics: Program
    anchor: ScoreRequest.Candidate
    def __init__(self, scorer: _Optional[str] = ..., model: _Optional[str] = ..., overlays: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ..., candidates: _Optional[_Iterable[_Union[ScoreRequest.Candidate, _Mapping]]] = ..., metrics: _Optional[_Union[Program, _Mapping]] = ..., anchor: _Optional[_Union[ScoreRequest.Candidate, _Mapping]] = ...) -> None: ...

class ScoreResponse(_message.Message):
    __slots__ = ("sums", "progress")
    SUMS_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    sums: HostTensor
    progress: float
    def __init__(self, sums: _Optional[_Union[HostTensor, _Mapping]] = ..., progress: _Optional[float] = ...) -> None: ...

class OpenTrainerRequest(_message.Message):
    __slots__ = ("scope", "model", "reference_model", "overlays", "loss", "groups", "beta1", "beta2", "max_gradient_norm", "recompute_weights", "block", "recompute_blocks")
    class Group(_message.Message):
        __slots__ = ("parameters",)
        PARAMETERS_FIELD_NUMBER: _ClassVar[int]
        parameters: _containers.RepeatedScalarFieldContainer[str]
        def __init__(self, parameters: _Optional[_Iterable[str]] = ...) -> None: ...
    class Block(_message.Message):
        __slots__ = ("sequential_pass", "reference_pass")
        SEQUENTIAL_PASS_FIELD_NUMBER: _ClassVar[int]
        REFERENCE_PASS_FIELD_NUMBER: _ClassVar[int]
        sequential_pass: str
        reference_pass: str
        def __init__(self, sequential_pass: _Optional[str] = ..., reference_pass: _Optional[str] = ...) -> None: ...
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_MODEL_FIELD_NUMBER: _ClassVar[int]
    OVERLAYS_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    BETA1_FIELD_NUMBER: _ClassVar[int]
    BETA2_FIELD_NUMBER: _ClassVar[int]
    MAX_GRADIENT_NORM_FIELD_NUMBER: _ClassVar[int]
    RECOMPUTE_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    BLOCK_FIELD_NUMBER: _ClassVar[int]
    RECOMPUTE_BLOCKS_FIELD_NUMBER: _ClassVar[int]
    scope: str
    model: str
    reference_model: str
    overlays: _containers.RepeatedCompositeFieldContainer[Overlay]
    loss: Program
    groups: _containers.RepeatedCompositeFieldContainer[OpenTrainerRequest.Group]
    beta1: float
    beta2: float
    max_gradient_norm: float
    recompute_weights: bool
    block: OpenTrainerRequest.Block
    recompute_blocks: bool
    def __init__(self, scope: _Optional[str] = ..., model: _Optional[str] = ..., reference_model: _Optional[str] = ..., overlays: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ..., loss: _Optional[_Union[Program, _Mapping]] = ..., groups: _Optional[_Iterable[_Union[OpenTrainerRequest.Group, _Mapping]]] = ..., beta1: _Optional[float] = ..., beta2: _Optional[float] = ..., max_gradient_norm: _Optional[float] = ..., recompute_weights: _Optional[bool] = ..., block: _Optional[_Union[OpenTrainerRequest.Block, _Mapping]] = ..., recompute_blocks: _Optional[bool] = ...) -> None: ...

class OpenTrainerResponse(_message.Message):
    __slots__ = ("handle",)
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    def __init__(self, handle: _Optional[str] = ...) -> None: ...

class StepRequest(_message.Message):
    __slots__ = ("trainer", "batches", "learning_rates", "bfloat16", "loss_only", "batch_numbers", "overlays")
    TRAINER_FIELD_NUMBER: _ClassVar[int]
    BATCHES_FIELD_NUMBER: _ClassVar[int]
    LEARNING_RATES_FIELD_NUMBER: _ClassVar[int]
    BFLOAT16_FIELD_NUMBER: _ClassVar[int]
    LOSS_ONLY_FIELD_NUMBER: _ClassVar[int]
    BATCH_NUMBERS_FIELD_NUMBER: _ClassVar[int]
    OVERLAYS_FIELD_NUMBER: _ClassVar[int]
    trainer: str
    batches: _containers.RepeatedCompositeFieldContainer[Batch]
    learning_rates: _containers.RepeatedScalarFieldContainer[float]
    bfloat16: bool
    loss_only: bool
    batch_numbers: _containers.RepeatedScalarFieldContainer[int]
    overlays: _containers.RepeatedCompositeFieldContainer[Overlay]
    def __init__(self, trainer: _Optional[str] = ..., batches: _Optional[_Iterable[_Union[Batch, _Mapping]]] = ..., learning_rates: _Optional[_Iterable[float]] = ..., bfloat16: _Optional[bool] = ..., loss_only: _Optional[bool] = ..., batch_numbers: _Optional[_Iterable[int]] = ..., overlays: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ...) -> None: ...

class StepResponse(_message.Message):
    __slots__ = ("loss", "gradient_norm")
    LOSS_FIELD_NUMBER: _ClassVar[int]
    GRADIENT_NORM_FIELD_NUMBER: _ClassVar[int]
    loss: float
    gradient_norm: float
    def __init__(self, loss: _Optional[float] = ..., gradient_norm: _Optional[float] = ...) -> None: ...

class TrainerFile(_message.Message):
    __slots__ = ("trainer", "path")
    TRAINER_FIELD_NUMBER: _ClassVar[int]
    PATH_FIELD_NUMBER: _ClassVar[int]
    trainer: str
    path: str
    def __init__(self, trainer: _Optional[str] = ..., path: _Optional[str] = ...) -> None: ...

class TrainerFileResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GenerateRequest(_message.Message):
    __slots__ = ("model", "overlays", "prompt", "count", "choose", "sequences", "cache_bytes")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    OVERLAYS_FIELD_NUMBER: _ClassVar[int]
    PROMPT_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    CHOOSE_FIELD_NUMBER: _ClassVar[int]
    SEQUENCES_FIELD_NUMBER: _ClassVar[int]
    CACHE_BYTES_FIELD_NUMBER: _ClassVar[int]
    model: str
    overlays: _containers.RepeatedCompositeFieldContainer[Overlay]
    prompt: _containers.RepeatedScalarFieldContainer[int]
    count: int
    choose: Program
    sequences: int
    cache_bytes: float
    def __init__(self, model: _Optional[str] = ..., overlays: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ..., prompt: _Optional[_Iterable[int]] = ..., count: _Optional[int] = ..., choose: _Optional[_Union[Program, _Mapping]] = ..., sequences: _Optional[int] = ..., cache_bytes: _Optional[float] = ...) -> None: ...

class GenerateResponse(_message.Message):
    __slots__ = ("tokens",)
    TOKENS_FIELD_NUMBER: _ClassVar[int]
    tokens: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, tokens: _Optional[_Iterable[int]] = ...) -> None: ...

class OpenRunnerRequest(_message.Message):
    __slots__ = ("scope", "model", "overlays")
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    OVERLAYS_FIELD_NUMBER: _ClassVar[int]
    scope: str
    model: str
    overlays: _containers.RepeatedCompositeFieldContainer[Overlay]
    def __init__(self, scope: _Optional[str] = ..., model: _Optional[str] = ..., overlays: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ...) -> None: ...

class OpenRunnerResponse(_message.Message):
    __slots__ = ("handle",)
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    def __init__(self, handle: _Optional[str] = ...) -> None: ...

class OpenAdapterRequest(_message.Message):
    __slots__ = ("scope", "model", "replacements", "additions", "forwards")
    class Replacement(_message.Message):
        __slots__ = ("path", "tensor", "module")
        PATH_FIELD_NUMBER: _ClassVar[int]
        TENSOR_FIELD_NUMBER: _ClassVar[int]
        MODULE_FIELD_NUMBER: _ClassVar[int]
        path: str
        tensor: str
        module: str
        def __init__(self, path: _Optional[str] = ..., tensor: _Optional[str] = ..., module: _Optional[str] = ...) -> None: ...
    class Addition(_message.Message):
        __slots__ = ("module", "program")
        MODULE_FIELD_NUMBER: _ClassVar[int]
        PROGRAM_FIELD_NUMBER: _ClassVar[int]
        module: str
        program: Program
        def __init__(self, module: _Optional[str] = ..., program: _Optional[_Union[Program, _Mapping]] = ...) -> None: ...
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    REPLACEMENTS_FIELD_NUMBER: _ClassVar[int]
    ADDITIONS_FIELD_NUMBER: _ClassVar[int]
    FORWARDS_FIELD_NUMBER: _ClassVar[int]
    scope: str
    model: str
    replacements: _containers.RepeatedCompositeFieldContainer[OpenAdapterRequest.Replacement]
    additions: _containers.RepeatedCompositeFieldContainer[OpenAdapterRequest.Addition]
    forwards: _containers.RepeatedCompositeFieldContainer[Overlay]
    def __init__(self, scope: _Optional[str] = ..., model: _Optional[str] = ..., replacements: _Optional[_Iterable[_Union[OpenAdapterRequest.Replacement, _Mapping]]] = ..., additions: _Optional[_Iterable[_Union[OpenAdapterRequest.Addition, _Mapping]]] = ..., forwards: _Optional[_Iterable[_Union[Overlay, _Mapping]]] = ...) -> None: ...

class OpenAdapterResponse(_message.Message):
    __slots__ = ("handle",)
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    def __init__(self, handle: _Optional[str] = ...) -> None: ...

class OpenSequenceRequest(_message.Message):
    __slots__ = ("scope", "adapter", "prompt", "choose", "runner")
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    ADAPTER_FIELD_NUMBER: _ClassVar[int]
    PROMPT_FIELD_NUMBER: _ClassVar[int]
    CHOOSE_FIELD_NUMBER: _ClassVar[int]
    RUNNER_FIELD_NUMBER: _ClassVar[int]
    scope: str
    adapter: str
    prompt: _containers.RepeatedScalarFieldContainer[int]
    choose: Program
    runner: str
    def __init__(self, scope: _Optional[str] = ..., adapter: _Optional[str] = ..., prompt: _Optional[_Iterable[int]] = ..., choose: _Optional[_Union[Program, _Mapping]] = ..., runner: _Optional[str] = ...) -> None: ...

class OpenSequenceResponse(_message.Message):
    __slots__ = ("handle",)
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    handle: str
    def __init__(self, handle: _Optional[str] = ...) -> None: ...

class ExtendRequest(_message.Message):
    __slots__ = ("sequences", "draws")
    SEQUENCES_FIELD_NUMBER: _ClassVar[int]
    DRAWS_FIELD_NUMBER: _ClassVar[int]
    sequences: _containers.RepeatedScalarFieldContainer[str]
    draws: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, sequences: _Optional[_Iterable[str]] = ..., draws: _Optional[_Iterable[float]] = ...) -> None: ...

class ExtendResponse(_message.Message):
    __slots__ = ("choices",)
    class Choice(_message.Message):
        __slots__ = ("outputs",)
        OUTPUTS_FIELD_NUMBER: _ClassVar[int]
        outputs: _containers.RepeatedCompositeFieldContainer[HostTensor]
        def __init__(self, outputs: _Optional[_Iterable[_Union[HostTensor, _Mapping]]] = ...) -> None: ...
    CHOICES_FIELD_NUMBER: _ClassVar[int]
    choices: _containers.RepeatedCompositeFieldContainer[ExtendResponse.Choice]
    def __init__(self, choices: _Optional[_Iterable[_Union[ExtendResponse.Choice, _Mapping]]] = ...) -> None: ...

class ReleaseRequest(_message.Message):
    __slots__ = ("scope", "everything")
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    EVERYTHING_FIELD_NUMBER: _ClassVar[int]
    scope: str
    everything: bool
    def __init__(self, scope: _Optional[str] = ..., everything: _Optional[bool] = ...) -> None: ...

class ReleaseResponse(_message.Message):
    __slots__ = ("seconds", "kernels")
    class Kernel(_message.Message):
        __slots__ = ("name", "form", "calls")
        NAME_FIELD_NUMBER: _ClassVar[int]
        FORM_FIELD_NUMBER: _ClassVar[int]
        CALLS_FIELD_NUMBER: _ClassVar[int]
        name: str
        form: str
        calls: int
        def __init__(self, name: _Optional[str] = ..., form: _Optional[str] = ..., calls: _Optional[int] = ...) -> None: ...
    class SecondsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    KERNELS_FIELD_NUMBER: _ClassVar[int]
    seconds: _containers.ScalarMap[str, float]
    kernels: _containers.RepeatedCompositeFieldContainer[ReleaseResponse.Kernel]
    def __init__(self, seconds: _Optional[_Mapping[str, float]] = ..., kernels: _Optional[_Iterable[_Union[ReleaseResponse.Kernel, _Mapping]]] = ...) -> None: ...
