/** A linear layer in training: Ŵ = s · clip(round(Φ₀ + (α / r) A B)), the paper's Eq. 8. */
import type { Grid, Ranges } from "../../encodings/grid";
import { BYTES_PER_VALUE, type DType } from "../../tensor/dtype";
import { bestFit, rankFor, zeroStart } from "../../tensor/low-rank";
import type { HeldTensor, Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";
import type { Settings } from "./options";
import type { QuantizerInput } from "./projection";

/** The paper's downcasting operator φ, which stores W₀ / s₀ in less memory. */
interface BaseFormat {
  bytesPerWeight: number;
  freeze(scaled: Tensor): Tensor;
  thaw(frozen: Tensor): Tensor;
}

export function baseFormat(name: Settings["base"], grid: Grid): BaseFormat {
  const float = (dtype: DType): BaseFormat => ({
    bytesPerWeight: BYTES_PER_VALUE[dtype],
    freeze: (scaled) => scaled.cast(dtype),
    thaw: (frozen) => frozen.cast("F32"),
  });
  const fractions = 2 ** (8 - grid.options.bits);
  const formats: Record<Settings["base"], BaseFormat> = {
    fixed: {
      bytesPerWeight: 1,
      freeze: (scaled) => grid.clip(scaled).mul(fractions).round().cast("I8"),
      thaw: (frozen) => frozen.cast("F32").div(fractions),
    },
    integer: {
      bytesPerWeight: grid.options.bits / 8,
      freeze: (scaled) => grid.pack(grid.codes(scaled)),
      thaw: (frozen) => grid.unpack(frozen),
    },
    float16: float("F16"),
    bfloat16: float("BF16"),
    float32: float("F32"),
  };
  return formats[name];
}

export type AdapterSettings = Pick<Settings, "base" | "rank" | "alpha">;

export class AdaptedMatrix {
  private constructor(
    private readonly grid: Grid,
    /** These hold s₀ and, for an asymmetric grid, the zero point. */
    private readonly initialRanges: Ranges,
    /** Φ₀ = φ(W₀ / s₀) is the frozen base, split into groups. */
    private readonly Phi0: Tensor,
    /** α / r, in grid spacings. */
    private readonly adapterScale: number,
    /** The adapters are A (out x r) and B (r x in). There are none at rank 0. */
    readonly adapters: readonly HeldTensor[],
    /** log(s / s₀). The logarithm keeps scales positive and moves all at one relative pace. */
    readonly logScaleChange: HeldTensor,
  ) {}

  static async create(
    session: Session,
    grid: Grid,
    { scaled, ranges, held }: QuantizerInput,
    settings: AdapterSettings,
    seed: number,
  ): Promise<AdaptedMatrix> {
    const rank = rankFor(grid.shape, settings.rank);
    const adapterScale = (grid.spacing * settings.alpha) / rank;
    const format = baseFormat(settings.base, grid);
    const frozen =
      held?.base === settings.base ? held.scaled : await session.freeze(format.freeze(scaled));
    const Phi0 = format.thaw(frozen);

    let factors: readonly Tensor[] = [];
    if (rank > 0) {
      // An integer base has lost its fractional parts, so A B starts as their truncated SVD.
      factors =
        settings.base === "integer"
          ? bestFit(grid.ungrouped(scaled.sub(Phi0)), rank, adapterScale)
          : zeroStart(grid.shape, rank, seed);
    }
    const noChange = Tensor.zeros(grid.scalesShape);
    const [logScaleChange, ...adapters] = await session.trainable([noChange, ...factors]);
    return new AdaptedMatrix(grid, ranges, Phi0, adapterScale, adapters, logScaleChange);
  }

  /** Returns Φ₀ + (α / r) A B, the quantizer's input. */
  scaled(): Tensor {
    if (this.adapters.length === 0) return this.Phi0;
    const [A, B] = this.adapters;
    return this.Phi0.add(this.grid.grouped(A.mul(this.adapterScale).matmul(B)));
  }

  codes(): Tensor {
    return this.grid.codes(this.scaled());
  }

  /**
   * Returns s at the precision that the checkpoint stores, so that training sees the same value.
   */
  ranges(): Ranges {
    return this.grid.rescaled(this.initialRanges, this.logScaleChange.exp());
  }
}
