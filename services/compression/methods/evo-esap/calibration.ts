/** Measures what the criteria and the search need. Each measurement is shared between jobs. */
import {
  type ChannelActivity,
  measureChannelActivity,
} from "../../algorithms/calibrate/channel-activity";
import { measureExpertUsage } from "../../algorithms/calibrate/expert-usage";
import type { MaskLayer } from "../../algorithms/pruning/mask";
import type { Curves } from "../../algorithms/search/space";
import { channelCurves, klOfEachChannel } from "../../algorithms/sensitivity/channels";
import { type ExpertOrder, orderExperts } from "../../algorithms/sensitivity/expert-order";
import { measureExpertTables, type Projection } from "../../algorithms/sensitivity/expert-tables";
import { type Estimation, estimationIn } from "../../algorithms/sensitivity/fisher";
import { denseMlpsOf, moeLayersOf } from "../../families/architecture";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import { CHANNEL_CRITERIA, EXPERT_CRITERIA, isConstant, isProjection } from "./criteria";
import type { Settings } from "./options";
import { type PrunableLayer, prunableLayers } from "./units";

export type RankedLayer = Omit<MaskLayer, "kept">;

export interface Ranking {
  criterion: string;
  layers: RankedLayer[];
  /** This lists, by block, the experts that no calibration token reached. */
  unvisited: Record<number, number[]>;
}

export abstract class Calibration {
  protected readonly layers: readonly PrunableLayer[];

  constructor(
    protected readonly stage: Stage,
    protected readonly settings: Settings,
  ) {
    this.layers = prunableLayers(stage.input.layout, settings.units);
  }

  abstract rank(criterion: string, progress: Progress): Promise<Ranking>;

  /** Gives the estimated KL of each layer, by the experts or channels removed in this order. */
  abstract curves(ranking: Ranking, progress: Progress): Promise<Curves>;

  protected estimated<T>(
    name: string,
    progress: Progress,
    measure: (estimation: Estimation) => Promise<T>,
  ): Promise<T> {
    const { stage } = this;
    const tokens = this.settings.estimateTokens;
    return this.stage.remember(
      `${name}, ${tokens} tokens, seed ${stage.seed}`,
      "calibration",
      async () => {
        const samples = await stage.samples("calibration");
        const estimation = await estimationIn(stage, name, { samples, tokens, progress });
        return stage.session.nested((session) => measure({ ...estimation, session }));
      },
    );
  }
}

class ExpertCalibration extends Calibration {
  private readonly moeLayers = moeLayersOf(this.stage.input.layout.architecture);

  /** Orders the experts greedily or, if `given` is a criterion's name and scores, by those. */
  private orders(
    projection: Projection,
    progress: Progress,
    given?: { criterion: string; scores: number[][] },
  ): Promise<ExpertOrder[]> {
    const order = given?.criterion ?? projection;
    const name = `expert order 1 by ${order}, priced by ${projection}`;
    return this.estimated(name, progress, async (estimation) => {
      const { layout } = this.stage.input;
      const tables = await measureExpertTables(estimation, layout, this.moeLayers, projection);
      return orderExperts(estimation.session, tables, given?.scores);
    });
  }

  private async byUsage(
    criterion: string,
    progress: Progress,
  ): Promise<Omit<ExpertOrder, "curve">[]> {
    const { session, input } = this.stage;
    const usages = await this.stage.remember("expert usage 1", "calibration", async () => {
      const [model, samples] = [await input.load(session), await this.stage.samples("calibration")];
      return measureExpertUsage(session, model, input.layout, this.moeLayers, samples, progress);
    });
    return usages.map((usage) => ({
      scores: EXPERT_CRITERIA[criterion](usage),
      unvisited: [...usage.tokens.keys()].filter((expert) => usage.tokens[expert] === 0),
    }));
  }

  async rank(criterion: string, progress: Progress): Promise<Ranking> {
    const ranked = await (isProjection(criterion)
      ? this.orders(criterion, progress)
      : this.byUsage(criterion, progress));
    const byBlock = this.layers.map(({ block }, at) => [block, ranked[at].unvisited] as const);
    return {
      criterion,
      layers: this.layers.map(({ block }, at) => ({ block, scores: ranked[at].scores })),
      unvisited: Object.fromEntries(byBlock.filter(([, experts]) => experts.length > 0)),
    };
  }

  async curves({ criterion, layers }: Ranking, progress: Progress): Promise<Curves> {
    const given =
      criterion === "fisher"
        ? undefined
        : { criterion, scores: layers.map(({ scores }) => scores) };
    return (await this.orders("fisher", progress, given)).map(({ curve }) => curve);
  }
}

class ChannelCalibration extends Calibration {
  private readonly mlps = denseMlpsOf(this.stage.input.layout.architecture);

  private activities(progress: Progress): Promise<ChannelActivity[]> {
    const { session, input } = this.stage;
    return this.stage.remember("channel activity 1", "calibration", async () => {
      const [model, samples] = [await input.load(session), await this.stage.samples("calibration")];
      return measureChannelActivity(session, model, this.mlps, samples, progress);
    });
  }

  private byActivity(criterion: string, activities: readonly ChannelActivity[]): number[][] {
    return this.mlps.map(({ down }, at) => {
      const score = CHANNEL_CRITERIA[isConstant(activities[at]) ? "reap" : criterion];
      return score({ ...activities[at], hasBias: down.bias !== undefined });
    });
  }

  async rank(criterion: string, progress: Progress): Promise<Ranking> {
    const isFisher = criterion === "fisher";
    const activities = await this.activities(progress.part(0, isFisher ? 0.3 : 1));
    const constant = this.mlps.filter((_, at) => isConstant(activities[at]));
    if (constant.length > 0) {
      this.stage.warn(
        `The channels of ${constant.map(({ module }) => module).join(", ")} do not vary over the ` +
          "calibration data, so they are ranked by their magnitude. Calibrate on more varied text.",
      );
    }

    const layers = this.mlps.map((mlp, at) => ({ mlp, meanActivations: activities[at].mean }));
    const scores =
      isFisher && constant.length === 0
        ? await this.estimated("channel KL 1", progress.part(0.3, 1), (estimation) =>
            klOfEachChannel(estimation, layers),
          )
        : this.byActivity(isFisher ? "reap" : criterion, activities);
    return {
      criterion,
      layers: this.layers.map(({ block }, at) => ({
        block,
        scores: scores[at],
        meanActivations: activities[at].mean,
      })),
      unvisited: {},
    };
  }

  curves({ criterion, layers }: Ranking, progress: Progress): Promise<Curves> {
    const ranked = layers.map(({ scores, meanActivations = [] }, at) => {
      return { mlp: this.mlps[at], scores, meanActivations };
    });
    return this.estimated(`channel curves 1 by ${criterion}`, progress, (estimation) =>
      channelCurves(estimation, ranked),
    );
  }
}

export function calibrationOf(stage: Stage, settings: Settings): Calibration {
  const Kind = settings.units === "experts" ? ExpertCalibration : ChannelCalibration;
  return new Kind(stage, settings);
}
