import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def _quickest(ways: Sequence[Callable[[], Tensor]]) -> Callable[[], Tensor]:
    def seconds(way: Callable[[], Tensor]) -> float:
        started = time.perf_counter()
        way()
        return time.perf_counter() - started

    return min(ways, key=lambda way: min(seconds(way) for _ in range(3)))


class Products:
    """Memory bandwidth, and PyTorch's 4-bit product, each by the quickest of several ways."""

    def open(self, size: int, width: int, group: int) -> int:
        """Gives the bytes that the 4-bit product reads."""
        values = torch.ones(size // 4)
        half = len(values) // 2
        self.reading = _quickest([values.sum, values.amax, lambda: values[:half] @ values[half:]])

        # Random bytes are valid codes in whatever order the op keeps them.
        rows = 2 * size // width
        codes = torch.randint(256, (rows, width // 2), dtype=torch.uint8)
        sizes: dict[Callable[[], Tensor], int] = {}

        def product_in(dtype: torch.dtype) -> Callable[[], Tensor]:
            inputs = torch.rand(1, width).to(dtype)
            ranges = torch.rand(width // group, rows, 2).to(dtype)

            def product() -> Tensor:
                return torch._weight_int4pack_mm_for_cpu(inputs, codes, group, ranges)

            sizes[product] = codes.nbytes + ranges.nbytes
            return product

        self.product = _quickest(
            [product_in(dtype) for dtype in (torch.bfloat16, torch.float16, torch.float32)]
        )
        return sizes[self.product]

    def read(self, calls: int) -> None:
        for _ in range(calls):
            self.reading()

    def int4(self, calls: int) -> None:
        for _ in range(calls):
            self.product()
