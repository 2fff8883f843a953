import type { HeldTensor, Session } from "./session";
import type { Tensor } from "./tensor";

export type Keeping = Pick<Session, "keepNamed">;

/** Keeps all the tensors that are asked for in one turn of the event loop with a single call. */
export class Keeper {
  private turn?: { tensors: Tensor[]; held: Promise<readonly HeldTensor[]> };

  constructor(private readonly session: Session) {}

  async keepNamed(named: Readonly<Record<string, Tensor>>): Promise<Record<string, HeldTensor>> {
    const { tensors, held } = (this.turn ??= this.nextTurn());
    const first = tensors.length;
    tensors.push(...Object.values(named));
    const all = await held;
    return Object.fromEntries(Object.keys(named).map((name, at) => [name, all[first + at]]));
  }

  private nextTurn(): NonNullable<Keeper["turn"]> {
    const tensors: Tensor[] = [];
    const held = new Promise(setImmediate).then(() => {
      this.turn = undefined;
      return this.session.keep(tensors);
    });
    return { tensors, held };
  }
}
