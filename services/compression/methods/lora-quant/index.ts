/**
 * LoRAQuant: Mixed-Precision Quantization of LoRA to Ultra-Low Bits
 * https://arxiv.org/abs/2510.26690
 */
import type { FoundAdapter } from "../../checkpoint/peft-reader";
import type { Content } from "../../checkpoint/storage";
import { withChange } from "../../encodings/change";
import type { Codec } from "../../encodings/codec";
import { ADAPTER_DOWN, ADAPTER_UP, PlainAdapter } from "../../encodings/kinds/adapter";
import { PackedAdapter } from "../../encodings/kinds/packed-adapter";
import { inField, InputError } from "../../errors";
import { type Gain, measureGain, withGain } from "../../evaluate/gain";
import { layerName } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { range, sum } from "../../numbers";
import type { Folder } from "../../sources/folder";
import type { Method } from "../../stage/method";
import { rankFor } from "../../tensor/low-rank";
import { overlay } from "../../tensor/overlay";
import type { Session } from "../../tensor/session";
import { errorChart, relativeError, spectrumChart, squares, type Update } from "./figures";
import { checkOptions, Options, type Settings, UNQUANTIZED } from "./options";
import { type Changes, changesOf, openAdapter, type OpenAdapter, readAdapter } from "./source";
import {
  componentSizes,
  formatAt,
  meanBits,
  refactored,
  type Spectrum,
  varianceWithin,
} from "./split";

/** The square root of a component of this size still fits in FP16. */
const LARGEST_COMPONENT = 1e9;
const JUST_OVER = 1e-6;

function shapeOf(
  layout: Layout,
  { linear, rank }: FoundAdapter,
  settings: Settings,
): Omit<Spectrum, "values"> {
  const shape = layout.matrixShape(linear);
  return {
    shape,
    rank: settings.split === "svd" && settings.bits !== UNQUANTIZED ? rankFor(shape, rank) : rank,
  };
}

/** Returns the variance ratio ρ that the settings lead to, and each adapter's format at that ρ. */
function chooseFormats(
  spectra: readonly Spectrum[],
  { bits, variance, maxBits, split }: Settings,
): { variance: number; formats: PackedAdapter[] } {
  if (split === "none") {
    const formats = spectra.map(
      ({ shape, rank }) => new PackedAdapter(shape, rank, bits === 1 ? 0 : rank, bits),
    );
    return { variance: 1, formats };
  }
  const share = maxBits === undefined ? variance : varianceWithin(spectra, bits, maxBits);
  return { variance: share, formats: spectra.map((one) => formatAt(one, bits, share)) };
}

/**
 * Bounds the formats' size for a plan. No spectrum needs more leading components than a flat one.
 */
function largestFormats(shapes: readonly Omit<Spectrum, "values">[], settings: Settings): Codec[] {
  if (settings.bits === UNQUANTIZED || shapes.length === 0)
    return shapes.map(({ shape, rank }) => new PlainAdapter(shape, { rank }));
  const spectra = shapes.map((one) => ({ ...one, values: [range(one.rank).map(() => 1)] }));
  const { variance, formats } = chooseFormats(spectra, settings);
  if (settings.maxBits === undefined) return formats;
  // Flat spectra all gain a component at once, where real ones can come closer to the budget.
  return spectra.map((one) => formatAt(one, settings.bits, Math.min(1, variance + JUST_OVER)));
}

function layered(
  base: Layout,
  { layout, adapters, whole }: Changes,
  formats: readonly Codec[],
): Layout {
  const entries = adapters.map(
    ({ linear: { weight, transposed } }, at) =>
      [weight, withChange(layout.entry(weight), formats[at], transposed)] as const,
  );
  return layout.with(entries).over(base, whole);
}

async function holdUpdate(
  session: Session,
  source: OpenAdapter,
  adapter: FoundAdapter,
  settings: Settings,
): Promise<Update> {
  const name = layerName(adapter.linear);
  const { shape, rank } = shapeOf(source.layout, adapter, settings);
  const trained = adapter.factors(source.read);
  const [largest] = await session.values(componentSizes(trained).max());
  if (!(largest < LARGEST_COMPONENT))
    throw new InputError(
      `The adapter of ${name} holds NaN, infinite or huge values. Train it again.`,
      "adapter",
    );
  const isSplit = settings.split === "svd" && settings.bits !== UNQUANTIZED;
  const factors = await session.keep(isSplit ? refactored(trained, rank) : trained);
  const values = await session.rows(componentSizes(factors).reshape([-1, rank]));
  return { name, shape, rank, values, factors };
}

export const loraQuant: Method<typeof Options, Settings> = {
  name: "lora-quant",
  version: 1,
  summary:
    "Quantizes a PEFT LoRA adapter to about 2 bits, with no data. Many such adapters share one " +
    "base in a stack.",
  options: Options,
  mainOptions: ["adapter", "bits", "variance", "maxBits"],

  async plan(input, settings, sources) {
    checkOptions(settings);
    const changes = await inField("adapter", async () => {
      const { adapters, saved } = await readAdapter(sources.adapter as Folder, input);
      for (const { linear } of adapters) saved.delete(linear.weight);
      return changesOf(input, { adapters, saved });
    });
    const shapes = changes.adapters.map((adapter) => shapeOf(changes.layout, adapter, settings));
    const formats = largestFormats(shapes, settings);
    return {
      options: settings,
      layout: layered(input, changes, formats),
      data: [],
      comparesModels: true,
      addsTuning: true,
      onlyAddsAdapters: true,
    };
  },

  async run(stage, settings) {
    const { session, input, progress } = stage;
    const source = await openAdapter(session, input, await stage.pathOf("adapter"));
    const updates: Update[] = [];
    for (const adapter of source.adapters) {
      updates.push(await holdUpdate(session, source, adapter, settings));
      progress.report(updates.length / source.adapters.length);
    }
    if (
      updates.length > 0 &&
      updates.every(({ values }) => values.flat().every((value) => value === 0))
    )
      stage.warn("The adapter changes nothing: it has not been trained.");

    const contents = new Map<string, Content>(
      source.whole.map((name) => [name, source.exact(name)]),
    );
    const store = (at: number, parts: Content): unknown =>
      contents.set(source.adapters[at].linear.weight, parts);
    if (settings.bits === UNQUANTIZED || updates.length === 0) {
      updates.forEach(({ factors: [up, down] }, at) =>
        store(at, { [ADAPTER_UP]: up, [ADAPTER_DOWN]: down }),
      );
      const formats = updates.map(({ shape, rank }) => new PlainAdapter(shape, { rank }));
      return {
        layout: layered(input.layout, source, formats),
        contents,
        details: { bitsPerValue: UNQUANTIZED },
      };
    }

    const { variance, formats } = chooseFormats(updates, settings);
    const measured: number[][] = [];
    for (const [at, format] of formats.entries()) {
      const parts = await session.keepNamed(format.contents(updates[at].factors, settings.refine));
      store(at, parts);
      measured.push(await session.values(squares(updates[at].factors, format.factors(parts))));
    }
    progress.draw(spectrumChart(updates, formats));
    progress.draw(errorChart(updates, measured));
    const details = {
      bitsPerValue: meanBits(formats),
      bytesAt16Bits: 2 * sum(formats.map(({ parameters }) => parameters)),
      variance,
      leading: Object.fromEntries(updates.map(({ name }, at) => [name, formats[at].high])),
      relativeError: relativeError(measured),
    };
    return { layout: layered(input.layout, source, formats), contents, details };
  },

  async review(review) {
    const { session, input } = review;
    const source = await openAdapter(session, input, await review.pathOf("adapter"));
    const changed = [...source.adapters.map(({ linear }) => linear.weight), ...source.whole];
    const heldOut = await measureGain(
      review,
      { checkpoint: input },
      {
        checkpoint: input,
        overlays: changed.map((name) => overlay.weight(name, source.exact(name))),
      },
    );
    return { heldOut };
  },

  describe({ bits }, { bitsPerValue, heldOut }: { bitsPerValue: number; heldOut?: Gain }) {
    if (bits === UNQUANTIZED) return "Added the LoRA adapter to its base, unquantized.";
    const done = `Quantized the LoRA adapter to ${bitsPerValue.toFixed(1)} bits per value.`;
    return withGain(done, heldOut);
  },
};
