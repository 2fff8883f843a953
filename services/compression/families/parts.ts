/** The parts that most families build their blocks from. */
import type { Block, Linear } from "./family";

export type MlpPart = Pick<Block, "linears" | "mlp">;

export function linear(module: string, hasBias = false): Linear {
  return { module, weight: `${module}.weight`, bias: hasBias ? `${module}.bias` : undefined };
}

function withOneInput(linears: readonly Linear[]): Linear[] {
  const [first, ...rest] = linears;
  return [first, ...rest.map((one) => ({ ...one, sharesInputWith: first.weight }))];
}

/** `hasBias` is for the query, key and value, and by default for the output too. */
export function attentionLinears(
  module: string,
  hasBias = false,
  hasOutputBias = hasBias,
): Linear[] {
  const inward = ["q", "k", "v"].map((name) => linear(`${module}.${name}_proj`, hasBias));
  return [...withOneInput(inward), linear(`${module}.o_proj`, hasOutputBias)];
}

export function mambaLinears(module: string, hasBias: boolean): Linear[] {
  return ["in", "out"].map((name) => linear(`${module}.${name}_proj`, hasBias));
}

/** An MLP's projections. The last reads the channels that the others make. */
export function mlpLinears(module: string, hasBias = false, isGated = true): Linear[] {
  const named = (name: string): Linear => linear(`${module}.${name}_proj`, hasBias);
  return [...withOneInput((isGated ? ["gate", "up"] : ["up"]).map(named)), named("down")];
}

export function denseMlp(module: string, width: number, hasBias = false, isGated = true): MlpPart {
  const linears = mlpLinears(module, hasBias, isGated);
  const [inward, down] = [linears.slice(0, -1), linears[linears.length - 1]];
  const tensors = inward.flatMap(({ weight, bias }) => (bias ? [weight, bias] : [weight]));
  return {
    linears,
    mlp: {
      kind: "dense",
      module,
      down,
      channels: {
        members: [
          ...tensors.map((tensor) => ({ tensor, dimension: 0 })),
          { tensor: down.weight, dimension: 1 },
        ],
        attributes: [
          `${module}.intermediate_size`,
          ...inward.map((one) => `${one.module}.out_features`),
          `${down.module}.in_features`,
        ],
        configKeys: ["intermediate_size"],
        configuredLength: width,
      },
    },
  };
}
