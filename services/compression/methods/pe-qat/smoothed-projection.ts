/** A linear layer in training, which quantizes (W₀ + (α / r) B A) diag(s_smooth) (Algorithm 1). */
import type { QuantizedLinear } from "../../algorithms/quantization/quantized-model";
import { oriented } from "../../checkpoint/matrices";
import type { Content } from "../../checkpoint/storage";
import { ACTIVATION_FORMATS, SCALE_PART } from "../../encodings/activations";
import { partName } from "../../encodings/encoding";
import type { Ranges } from "../../encodings/grid";
import { rankFor, zeroStart } from "../../tensor/low-rank";
import { overlay, type Overlay } from "../../tensor/overlay";
import type { HeldTensor, Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";
import type { Settings } from "./options";
import { type Quantizer, quantizerHook, startingQuantizer } from "./quantizer";

export class SmoothedProjection {
  private constructor(
    private readonly target: QuantizedLinear,
    private readonly W0: Tensor,
    private readonly settings: Settings,
    /** The adapters are B (out x r) and A (r x in). There are none at rank 0. */
    readonly adapters: readonly HeldTensor[],
    /**
     * s_smooth and α_clip train as logarithms, to stay positive and move at one relative pace. With
     * `thresholds: tensor`, there is only α_clip.
     */
    readonly logarithms: readonly HeldTensor[],
  ) {}

  static async create(
    session: Session,
    target: QuantizedLinear,
    { matrix, P, sharing }: { matrix: Tensor; P: Tensor; sharing?: SmoothedProjection },
    settings: Settings,
    seed: number,
  ): Promise<SmoothedProjection> {
    const { shape } = target.grid;
    const { smoothing, threshold } = startingQuantizer(P, matrix.abs().max(-2), settings);
    const logarithms =
      settings.thresholds === "tensor"
        ? (sharing?.logarithms ?? (await session.trainable([P.max(-1).unsqueeze(-1).log()])))
        : await session.trainable([smoothing.log(), threshold.log()]);
    const rank = rankFor(shape, settings.rank);
    const adapters = rank > 0 ? await session.trainable(zeroStart(shape, rank, seed)) : [];
    return new SmoothedProjection(target, matrix, settings, adapters, logarithms);
  }

  quantizer(): Quantizer {
    const [threshold, smoothing = Tensor.of([[1]])] = this.logarithms
      .map((one) => one.exp())
      .reverse();
    return { smoothing, threshold };
  }

  /** The weight's ranges are recomputed on every pass, and are not learned. */
  private scaledWeight(): { scaled: Tensor; ranges: Ranges } {
    const { linear, grid } = this.target;
    const { alpha, rank } = this.settings;
    const [B, A] = this.adapters;
    const merged =
      this.adapters.length > 0
        ? this.W0.add(B.mul(alpha / rankFor(grid.shape, rank)).matmul(A))
        : this.W0;
    const { smoothing } = this.quantizer();
    const smoothed = merged.mul(linear.isExpertTensor ? smoothing.unsqueeze(-2) : smoothing);
    const ranges = grid.ranges(smoothed.detach());
    return { scaled: grid.scaled(smoothed, ranges), ranges };
  }

  overlays(): Overlay[] {
    const { linear, grid } = this.target;
    const { scaled, ranges } = this.scaledWeight();
    const hookOptions = {
      bits: this.settings.activationBits,
      isExpertTensor: linear.isExpertTensor,
      isTraining: true,
    };
    return [
      overlay.weight(linear.weight, oriented(linear, grid.fakeQuantize(scaled, ranges))),
      overlay.activationHook(linear.weight, quantizerHook(this.quantizer(), hookOptions)),
    ];
  }

  contents(): [string, Content][] {
    const { linear, grid } = this.target;
    const { scaled, ranges } = this.scaledWeight();
    const { smoothing, threshold } = this.quantizer();
    const parts: Record<string, Tensor> =
      this.settings.thresholds === "tensor"
        ? { [SCALE_PART]: ACTIVATION_FORMATS["int8-static"].scaleFor(threshold.flatten()) }
        : { smoothing, threshold };
    return [
      [linear.weight, grid.parts(grid.codes(scaled), ranges)],
      ...Object.entries(parts).map(([part, value]): [string, Content] => [
        partName(linear.weight, part),
        value,
      ]),
    ];
  }
}
